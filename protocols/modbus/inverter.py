"""A SunSpec inverter as a battery or a generator. SunSpec counts generation as positive; we do not."""

from protocols.errors import DeviceError
from protocols.modbus.link import Refused
from protocols.modbus.originals import Originals
from protocols.modbus.profile import Role, SunSpec
from protocols.modbus.sunspec import Block, Device
from protocols.readings import Reading

_AC_MODELS = (701, 103, 102, 101, 113, 112, 111)
_SOC_POINTS = {713: "SoC", 124: "ChaState", 802: "SoC"}
_RATING_POINTS = {702: ("WMax", "WMaxRtg"), 121: ("WMax",), 120: ("WRtg",)}
_GRID_CHARGING = "124/ChaGriSet"


class Inverter:
    def __init__(self, device: Device, role: Role, hybrid: SunSpec, originals: Originals) -> None:
        if (ac_model := device.first_of(*_AC_MODELS)) is None:
            raise DeviceError(f"no SunSpec inverter model among {sorted(device.models)}")
        self.device, self.description = device, device.description
        self._ac_model, self._storage = ac_model, role == "battery"
        # A hybrid's AC power mixes PV and battery, so each is read from its own DC inputs.
        self._consuming = [hybrid.charge_module] if self._storage and hybrid.charge_module else []
        discharging = [hybrid.discharge_module] if hybrid.discharge_module else []
        self._generating = discharging if self._storage else list(hybrid.pv_modules)
        if self._generating and 160 not in device.models:
            raise DeviceError("its profile reads DC inputs, but it has no SunSpec model 160")
        self._originals = originals
        self.expires = True  # whether the last setpoint runs out by itself

    async def read(self) -> Reading:
        reading = await (self._read_dc() if self._generating else self._read_ac())
        return reading._replace(soc=await self._read_soc()) if self._storage else reading

    async def _read_soc(self) -> float | None:
        for model_id, name in _SOC_POINTS.items():
            if model_id in self.device.models:
                percent = (await self.device.read(model_id)).value(name)
                if percent is not None and 0 <= percent <= 100:
                    return percent / 100
        return None

    async def _read_ac(self) -> Reading:
        ac = await self.device.read(self._ac_model)
        state, off, sleeping = (ac.value("InvSt"), 0, 1) if self._ac_model == 701 else (ac.value("St"), 1, 2)
        # At night some inverters give no power at all, and others give nonsense.
        asleep = state in (off, sleeping) if ac.value("W") is None else state == sleeping and not self._storage
        return Reading(
            power_kw=0.0 if asleep else _kilo(ac.value("W"), -1),
            import_kwh=ac.kilo("TotWhAbs"),
            export_kwh=ac.kilo("TotWhInj" if self._ac_model == 701 else "WH"),
        )

    async def _read_dc(self) -> Reading:
        block = await self.device.read(160)
        taken, given = ([block.module(n) for n in numbers] for numbers in (self._consuming, self._generating))
        watts = [w for w, _ in taken] + [w and -w for w, _ in given]
        # An input that was never used counts 0 Wh, which SunSpec also uses for "not implemented".
        import_wh, export_wh = (sum(wh or 0 for _, wh in modules) or None for modules in (taken, given))
        return Reading(
            power_kw=None if None in watts else _kilo(sum(w or 0 for w in watts)),
            import_kwh=_kilo(import_wh),
            export_kwh=_kilo(export_wh),
        )

    async def command(self, power_kw: float | None, lease_s: int) -> None:
        await (self._set_power if self._storage else self._limit_output)(power_kw, lease_s)

    async def _set_power(self, power_kw: float | None, lease_s: int) -> None:
        """Hold a battery at a power. None hands it back to its own control."""
        # On a hybrid, model 704 sets the power of PV and battery together.
        block = await (self._control_block(124) if self._generating else self._control_block(704, 124))
        if block.model_id == 704 and block.value("WSetEna") is None and 124 in self.device.models:
            block = await self.device.read(124)
        if block.model_id == 704:
            if power_kw is None:
                await self._apply(block, WSetEna=0)
            else:
                await self._arm(block, "WSetRvrtTms", lease_s, after="WSetEnaRvrt")
                await self._apply(block, WSetMod=1, WSet=-1000 * power_kw, WSetEna=1)
        elif power_kw is None:
            await self._apply(block, StorCtl_Mod=0, InWRte=100, OutWRte=100)
            if _GRID_CHARGING in self._originals.values:
                await self._apply(block, ChaGriSet=self._originals.values[_GRID_CHARGING])
                await self._originals.forget(_GRID_CHARGING)
        else:
            await self._arm(block, "InOutWRte_RvrtTms", lease_s)
            # Model 124 has only a limit each way. A negative one forces the other direction.
            percent = max(-100.0, min(100.0, 100_000 * power_kw / _known(block, "WChaMax")))
            limits = [("InWRte", percent), ("OutWRte", -percent)]
            limits.sort(key=lambda limit: (block.value(limit[0]) or 0) - limit[1])  # widen before narrowing
            if power_kw > 0 and block.value("ChaGriSet") == 0:
                await self._originals.keep(_GRID_CHARGING, 0)
                await self._apply(block, ChaGriSet=1)
            await self._apply(block, **dict(limits), StorCtl_Mod=3)

    async def _limit_output(self, limit_kw: float | None, lease_s: int) -> None:
        """Curtail a generator. None lifts the limit."""
        block = await self._control_block(704, 123)
        enable = "WMaxLimPctEna" if block.model_id == 704 else "WMaxLim_Ena"
        if limit_kw is None:
            await self._apply(block, **{enable: 0})
            return
        percent = min(100.0, 100_000 * limit_kw / await self._rating_w())
        if block.model_id == 704:
            await self._arm(block, "WMaxLimPctRvrtTms", lease_s, after="WMaxLimPctEnaRvrt")
        else:
            await self._arm(block, "WMaxLimPct_RvrtTms", lease_s)
        await self._apply(block, WMaxLimPct=percent, **{enable: 1})

    async def _control_block(self, *model_ids: int) -> Block:
        if (model_id := self.device.first_of(*model_ids)) is None:
            raise Refused(f"it cannot be controlled: it has no SunSpec model {' or '.join(map(str, model_ids))}")
        return await self.device.read(model_id)

    async def _rating_w(self) -> float:
        if (model_id := self.device.first_of(*_RATING_POINTS)) is None:
            raise Refused("it cannot be curtailed: no SunSpec model gives its rated power")
        return _known(await self.device.read(model_id), *_RATING_POINTS[model_id])

    async def _arm(self, block: Block, timer: str, lease_s: int, after: str | None = None) -> None:
        """Set the revert timer before the value. It is optional in SunSpec, and written only if it differs."""
        self.expires = block.value(timer) is not None
        try:
            if self.expires and block.value(timer) != lease_s:
                await self.device.write(block, timer, lease_s)
                self.expires = bool((await self.device.read(block.model_id)).value(timer))
            if after and block.value(after):
                await self.device.write(block, after, 0)
        except Refused:
            self.expires = False

    async def _apply(self, block: Block, **values: float) -> None:
        for name, value in values.items():
            if name != "WSetMod" or block.value(name) != value:
                await self.device.write(block, name, value)


def _kilo(value: float | None, sign: int = 1) -> float | None:
    return None if value is None else sign * value / 1000 + 0.0


def _known(block: Block, *names: str) -> float:
    for name in names:
        if value := block.value(name):
            return value
    raise Refused(f"model {block.model_id} does not give {names[0]}")
