"""Reads and controls a SunSpec inverter. SunSpec counts generation as positive, and sitegate consumption."""

from protocols.errors import DeviceError
from protocols.modbus.link import Refused, Unavailable
from protocols.modbus.originals import Originals
from protocols.modbus.profile import Role, SunSpec
from protocols.modbus.sunspec import SunSpecBlock, SunSpecDevice
from protocols.readings import Reading, reading_of

# SunSpec model ids in order of preference, with the names of the points that are used in each.
_AC_MODELS = (701, 103, 102, 101, 113, 112, 111)
_SOC_POINTS = {713: "SoC", 124: "ChaState", 802: "SoC"}
_RATING_POINTS = {702: ("WMax", "WMaxRtg"), 121: ("WMax",), 120: ("WRtg",)}
_SETPOINT_ENABLES = {704: "WSetEna", 124: "StorCtl_Mod"}
_LIMIT_ENABLES = {704: "WMaxLimPctEna", 123: "WMaxLim_Ena"}
_GRID_CHARGING = "124/ChaGriSet"  # the key in `Originals` of the setting that allows charging from the grid


class Inverter:
    """A SunSpec inverter in the role of a battery or of a generator."""

    def __init__(self, device: SunSpecDevice, role: Role, hybrid: SunSpec, originals: Originals) -> None:
        if (ac_model := device.first_of(*_AC_MODELS)) is None:
            raise DeviceError(f"no SunSpec inverter model among {sorted(device.models)}")
        self.device, self.description = device, device.description
        self._ac_model, self._is_battery = ac_model, role == "battery"
        # A hybrid's AC power mixes PV and battery, so each is read from its own DC inputs.
        self._consuming = [hybrid.charge_module] if self._is_battery and hybrid.charge_module else []
        discharging = [hybrid.discharge_module] if hybrid.discharge_module else []
        self._generating = discharging if self._is_battery else list(hybrid.pv_modules)
        if self._generating and 160 not in device.models:
            raise DeviceError("its profile reads DC inputs, but it has no SunSpec model 160")
        self._originals = originals
        self.expires = True  # whether the last setpoint expires in the device

    async def read(self) -> Reading:
        values = await (self._read_dc() if self._generating else self._read_ac())
        return reading_of(values | {"soc": await self._read_soc() if self._is_battery else None})[0]

    async def _read_soc(self) -> float | None:
        for model_id, name in _SOC_POINTS.items():
            if model_id in self.device.models:
                percent = (await self.device.read(model_id)).value(name)
                if percent is not None and 0 <= percent <= 100:
                    return percent / 100
        return None

    async def _read_ac(self) -> dict[str, float | None]:
        ac = await self.device.read(self._ac_model)
        state, off, sleeping = (ac.value("InvSt"), 0, 1) if self._ac_model == 701 else (ac.value("St"), 1, 2)
        # At night some inverters give no power at all, and others give nonsense.
        asleep = state in (off, sleeping) if ac.value("W") is None else state == sleeping and not self._is_battery
        return {
            "power_kw": 0.0 if asleep else _kilo(ac.value("W"), -1),
            "import_kwh": ac.kilo("TotWhAbs"),
            "export_kwh": ac.kilo("TotWhInj" if self._ac_model == 701 else "WH"),
        }

    async def _read_dc(self) -> dict[str, float | None]:
        """Read power and energy from this role's DC inputs in model 160."""
        block = await self.device.read(160, max(self._consuming + self._generating))
        consumed, generated = ([block.module(n) for n in numbers] for numbers in (self._consuming, self._generating))
        watts = [w for w, _ in consumed] + [w and -w for w, _ in generated]
        # An input that was never used counts 0 Wh, which SunSpec also uses for "not implemented".
        import_wh, export_wh = (sum(wh or 0 for _, wh in modules) or None for modules in (consumed, generated))
        return {
            "power_kw": None if None in watts else _kilo(sum(w or 0 for w in watts)),
            "import_kwh": _kilo(import_wh),
            "export_kwh": _kilo(export_wh),
        }

    async def command(self, power_kw: float | None, valid_for_s: int) -> None:
        """Set a battery's power or limit a generator's output. None returns the device to its own control."""
        await (self._set_power if self._is_battery else self._limit_output)(power_kw, valid_for_s)

    async def _set_power(self, power_kw: float | None, valid_for_s: int) -> None:
        """Hold a battery at a power, through model 704 or 124. None returns it to its own control."""
        # On a hybrid, model 704 sets the power of PV and battery together.
        block = await self._control_block({124: "StorCtl_Mod"} if self._generating else _SETPOINT_ENABLES)
        if block.model_id == 704:
            if power_kw is None:
                await self._apply(block, WSetEna=0)
            else:
                await self._set_revert_timer(block, "WSetRvrtTms", valid_for_s, revert_enable="WSetEnaRvrt")
                await self._apply(block, WSetMod=1, WSet=-1000 * power_kw, WSetEna=1)
        elif power_kw is None:
            await self._apply(block, StorCtl_Mod=0, InWRte=100, OutWRte=100)
            if _GRID_CHARGING in self._originals.values:
                await self._apply(block, ChaGriSet=self._originals.values[_GRID_CHARGING])
                await self._originals.forget(_GRID_CHARGING)
        else:
            await self._set_revert_timer(block, "InOutWRte_RvrtTms", valid_for_s)
            # Model 124 has only a limit each way. A negative one forces the other direction.
            percent = max(-100.0, min(100.0, 100_000 * power_kw / _required_value(block, "WChaMax")))
            limits = [("InWRte", percent), ("OutWRte", -percent)]
            limits.sort(key=lambda limit: (block.value(limit[0]) or 0) - limit[1])  # widen before narrowing
            if power_kw > 0 and block.value("ChaGriSet") == 0:
                await self._originals.keep(_GRID_CHARGING, 0)
                await self._apply(block, ChaGriSet=1)
            await self._apply(block, **dict(limits), StorCtl_Mod=3)

    async def _limit_output(self, limit_kw: float | None, valid_for_s: int) -> None:
        """Curtail a generator. None lifts the limit."""
        block = await self._control_block(_LIMIT_ENABLES)
        enable = _LIMIT_ENABLES[block.model_id]
        if limit_kw is None:
            await self._apply(block, **{enable: 0})
            return
        percent = min(100.0, 100_000 * limit_kw / await self._rating_w())
        if block.model_id == 704:
            await self._set_revert_timer(block, "WMaxLimPctRvrtTms", valid_for_s, revert_enable="WMaxLimPctEnaRvrt")
        else:
            await self._set_revert_timer(block, "WMaxLimPct_RvrtTms", valid_for_s)
        await self._apply(block, WMaxLimPct=percent, **{enable: 1})

    async def _control_block(self, enables: dict[int, str]) -> SunSpecBlock:
        """Read the first model that implements its enable point, or else the last: some such points are write-only."""
        if not (present := [model_id for model_id in enables if model_id in self.device.models]):
            raise Refused(f"it cannot be controlled: it has no SunSpec model {' or '.join(map(str, enables))}")
        for model_id in present:
            if (block := await self.device.read(model_id)).value(enables[model_id]) is not None:
                break
        return block

    async def _rating_w(self) -> float:
        for model_id, names in _RATING_POINTS.items():
            if model_id in self.device.models:
                block = await self.device.read(model_id)
                if rating_w := next(filter(None, map(block.value, names)), None):
                    return rating_w
        raise Refused("it cannot be curtailed: no SunSpec model gives its rated power")

    async def _set_revert_timer(
        self, block: SunSpecBlock, timer: str, valid_for_s: int, revert_enable: str | None = None
    ) -> None:
        """Set the revert timer, and record in `expires` whether the next setpoint will expire in time.

        The timer is optional in SunSpec, and is written only if it differs. `revert_enable` names the point that says
        whether control stays enabled after the timer has run out; it is cleared.
        """
        self.expires = block.value(timer) is not None
        try:
            if self.expires and block.value(timer) != valid_for_s:
                await self.device.write(block, timer, valid_for_s)
                self.expires = 0 < ((await self.device.read(block.model_id)).value(timer) or 0) <= valid_for_s
            if revert_enable and block.value(revert_enable):
                await self.device.write(block, revert_enable, 0)
        except Unavailable:
            raise  # it may have a timer, so do not send a setpoint without setting it
        except Refused:
            self.expires = False

    async def _apply(self, block: SunSpecBlock, **values: float) -> None:
        """Write points in the order given. WSetMod is skipped if it already has the value."""
        for name, value in values.items():
            if name != "WSetMod" or block.value(name) != value:
                await self.device.write(block, name, value)


def _kilo(value: float | None, sign: int = 1) -> float | None:
    """Convert W to kW or Wh to kWh. Adding 0.0 turns -0.0 into 0.0."""
    return None if value is None else sign * value / 1000 + 0.0


def _required_value(block: SunSpecBlock, name: str) -> float:
    if value := block.value(name):
        return value
    raise Refused(f"model {block.model_id} does not give {name}")
