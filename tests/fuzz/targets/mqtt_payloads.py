"""A payload, as a device of every shipped profile, as every command, and as every forecast.

Prices and grid operators' messages have targets of their own.
"""

import json
import math
from functools import cache

from gateway.api.user_commands import COMMANDS
from gateway.forecast.feeds.forecast_feed import _Message
from protocols.errors import DeviceError
from protocols.mqtt.device import ProfiledDevice
from protocols.profiles import shipped
from tests.support.unwired import kept

FORECASTS = ["forecast/load", "forecast/devices/roof", "forecast/devices/tank"]
SWITCH = {"output": True, "apower": 1500.0, "aenergy": {"total": 20310.7}, "errors": ["overpower"]}
METER = {"a_current": 4.1, "b_current": 2, "c_current": 3, "total_act_power": 2100, "total_act": 9, "total_act_ret": 4}
SEEDS = [
    *(b"", b"on", b"Offline", b"overpower", b"1500.5"),
    {"power_kw": 1.5, "current_a": [1, 2, 3], "import_kwh": 10, "export_kwh": 1, "soc": 0.5, "on": True},
    SWITCH | METER,
    {"params": {"switch:0": SWITCH, "em:0": METER, "emdata:0": METER}, "result": SWITCH},
    {"ENERGY": {"Total": 81.45, "Power": [200, 500], "Current": [1, 2, 3]}, "POWER": "ON"},
    {"state": "ON", "power": 9, "energy": 4, "local_temperature": 20, "occupied_heating_setpoint": 21},
    {f"electricity_{way}_{n}": "1.5" for way in ("delivered", "returned") for n in (1, 2)}
    | {"electricity_currently_delivered": "0.0", "electricity_currently_returned": 1, "phase_power_current_l1": 7},
    {"data": {"P": 3120, "PO": 0, "I1": 5.1, "I2": 0, "I3": 4.6, "tPI": 402.5, "tPO": 12.3}},
    {"id": 1, "charger": "CP1", "connector": 1, "departure": "07:30", "energy_kwh": 30, "priority": True},
    {"id": "a", "charger": "CP1", "departure": "2027-01-06T07:30:00+01:00", "forget": ["energy_kwh"]},
    *({"device": name, "minutes": 30} for name in ("CP1", "tank", "b")),
    *({"charger": "CP1"} | more for more in ({}, {"tag": "04A1"}, {"hard": True})),
    {"start": "2027-01-05T10:00:00+01:00", "step_minutes": 60, "power_kw": [0.4, 2.1, 5.5]},
]
GENERIC = {"values": {"power_kw": {"path": "ENERGY.Power.1"}}}
site = kept(
    meters=[
        {"id": name, "role": "other", "mqtt": {"profile": name, "topic": name} | (GENERIC if name == "generic" else {})}
        for name in shipped("mqtt")
    ]
)


def seeds():
    return [seed if isinstance(seed, bytes) else json.dumps(seed).encode() for seed in SEEDS]


@cache
def devices():
    specs = site()[0].settings.devices
    return [ProfiledDevice(spec.profile, "dev", 0) for spec in specs if hasattr(spec.address, "topic")]


def feed(data):
    unwired, run = site()
    controller, rolling, now_s = unwired.controller, unwired.controller.services.rolling, unwired.clock.now()
    for device in devices():
        check_device(device, data)
    forecasts = rolling.forecaster.overrides
    unwired.asked.clear()
    obeyed = run(deliver(controller, data))
    assert all(override.until_s <= now_s + 86400 for override in rolling.overrides.standing.values())
    if rolling.forecaster.overrides is not forecasts:
        run(unwired.store.flush())
        for stored in filter(None, map(unwired.store.recall, FORECASTS)):
            _Message.model_validate(stored)  # as at the next start
        rolling.forecaster.update(controller.services.series.current, now_s)
        assert all(math.isfinite(kw) for values in rolling.forecaster.series.columns.values() for kw in values)
    if obeyed or len(data) % 8 == 0:  # a step costs more than all the rest
        unwired.step(0.5)
        assert not any("NaN" in text or "Infinity" in text for text in controller.mqtt._retained.values())


async def deliver(controller, data):
    """Returns whether it was taken as a command."""
    handlers, obeyed = controller.mqtt._handlers, False
    assert all(f"sitegate/test/{column}" in handlers for column in FORECASTS)
    for subscribers in handlers.values():
        for handler, _ in subscribers:
            handler(data)
    # What ends an override goes first, so that the control step meets the others.
    for name in ("resume", *(name for name in COMMANDS if name != "resume")):
        reply = await controller.services.commands.answer("mqtt", name, data)
        assert reply["ok"] != ("error" in reply)
        json.dumps(reply, allow_nan=False)
        obeyed |= reply["ok"]
    return obeyed


def check_device(device, data):
    for topic in device.topics:
        try:
            update = device.read(topic, data, 0)
        except DeviceError as error:
            assert len(str(error)) < 200 and str(error).isprintable()
            continue
        power_kw, currents_a, import_kwh, export_kwh, soc, temperature_c, on = update.reading
        assert all(math.isfinite(value or 0) for value in (power_kw, *currents_a, temperature_c, update.setpoint_c))
        assert all(0 <= (kwh or 0) < math.inf for kwh in (import_kwh, export_kwh)) and 0 <= (soc or 0) <= 1
        assert {on, update.online} <= {True, False, None}
