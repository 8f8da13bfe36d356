"""A SunSpec inverter as a battery or a generator. SunSpec counts generation as positive; we do not."""

from dataclasses import dataclass

from protocols.errors import DeviceError
from protocols.modbus.link import Link, Refused
from protocols.modbus.sunspec import Block, Device
from protocols.readings import Reading

_AC_MODELS = (701, 103, 102, 101, 113, 112, 111)
_SOC_POINTS = {713: "SoC", 124: "ChaState", 802: "SoC"}
_RATING_POINTS = {702: ("WMax", "WMaxRtg"), 121: ("WMax",), 120: ("WRtg",)}


@dataclass
class Inverter:
    device: Device
    ac_model: int
    expires: bool = True  # whether the last setpoint runs out by itself

    @classmethod
    async def connect(cls, link: Link, unit: int) -> "Inverter":
        device = await Device.discover(link, unit)
        if (ac_model := device.first_of(*_AC_MODELS)) is None:
            raise DeviceError(f"no SunSpec inverter model among {sorted(device.models)}")
        return cls(device, ac_model)

    async def read(self, *, storage: bool) -> Reading:
        ac, soc = await self.device.read(self.ac_model), None
        if storage and (soc_model := self.device.first_of(*_SOC_POINTS)):
            percent = (await self.device.read(soc_model)).value(_SOC_POINTS[soc_model])
            soc = percent / 100 if percent is not None and 0 <= percent <= 100 else None
        return Reading(
            power_kw=_kilo(ac.value("W"), -1),
            import_kwh=_kilo(ac.value("TotWhAbs")),
            export_kwh=_kilo(ac.value("TotWhInj" if self.ac_model == 701 else "WH")),
            soc=soc,
        )

    async def set_power(self, power_kw: float | None, lease_s: int) -> None:
        """Hold a battery at a power. None hands it back to its own control."""
        block = await self._control_block(704, 124)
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
        else:
            await self._arm(block, "InOutWRte_RvrtTms", lease_s)
            # Model 124 has only a limit each way. A negative one forces the other direction.
            percent = max(-100.0, min(100.0, 100_000 * power_kw / _known(block, "WChaMax")))
            limits = [("InWRte", percent), ("OutWRte", -percent)]
            limits.sort(key=lambda limit: (block.value(limit[0]) or 0) - limit[1])  # widen before narrowing
            grid_charging = {"ChaGriSet": 1} if power_kw > 0 and block.value("ChaGriSet") == 0 else {}
            await self._apply(block, **grid_charging, **dict(limits), StorCtl_Mod=3)

    async def limit_output(self, limit_kw: float | None, lease_s: int) -> None:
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
