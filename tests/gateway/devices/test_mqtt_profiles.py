"""Every MQTT profile, through the running daemon. Payloads follow the makers' formats, not the profiles."""

import json

import pytest

from protocols.profiles import shipped
from protocols.readings import Switching
from tests.support.rig import until

ON, OFF = Switching(), Switching(on=False)
ROOM = {"max_kw": 2, "heat_loss_kw": 1, "kwh_per_degree": 1, "setpoint_c": 21, "min_c": 18, "max_c": 23}


def phases(key, *values):
    return [(f"dev/emeter/{n}/{key}", value) for n, value in enumerate(values)]


def notified(component, **fields):
    return "dev/events/rpc", {"src": "dev", "method": "NotifyStatus", "params": {"ts": 1.5, component: fields}}


def telegram(low_kwh, high_kwh, returned_kwh):
    power = {"electricity_currently_delivered": "0.000", "electricity_currently_returned": "1.500"}
    energy = {"electricity_delivered_1": low_kwh, "electricity_delivered_2": high_kwh}
    returned = {"electricity_returned_1": "3.000", "electricity_returned_2": returned_kwh}
    return "dev", power | energy | returned | {"phase_power_current_l1": 7, "phase_power_current_l2": None}


# Messages, later messages, and then: kW, the phases' A, and the kWh imported and exported in between.
READINGS = {
    "json": (
        [("dev", {"power_kw": 1.5, "current_a": [1, 2, 3], "import_kwh": 10, "export_kwh": 1})],
        [("dev", {"import_kwh": 10.25, "export_kwh": 1.5})],
        (1.5, [1, 2, 3], 0.25, 0.5),
    ),
    "generic": (
        [("dev", {"sml": {"watts": [-1500, 7]}}), ("dev/wh", b"10000")],
        [("dev/wh", b"10250")],
        (1.5, [None] * 3, 0.25, 0),
    ),
    "shelly": (
        [("dev/status/switch:0", {"id": 0, "output": True, "apower": 1500.0, "aenergy": {"total": 20310.7}})],
        [notified("switch:0", id=0, aenergy={"total": 20560.7}), notified("switch:1", id=1, apower=9)],
        (1.5, [None] * 3, 0.25, 0),
    ),
    "shelly-pro-3em": (
        [
            ("dev/status/em:0", {"a_current": 4.1, "b_current": 2, "c_current": 3, "total_act_power": 2100}),
            ("dev/status/emdata:0", {"a_total_act_energy": 5100.2, "total_act": 15020.9, "total_act_ret": 40.1}),
        ],
        [notified("em:0", a_current=1, total_act_power=-1500), notified("emdata:0", total_act=15270.9)],
        (-1.5, [1, 2, 3], 0.25, 0),
    ),
    "shelly-gen1": (
        [("dev/online", b"true"), ("dev/relay/0/power", b"1500.00"), ("dev/relay/0/energy", b"60000")],
        [("dev/relay/0/energy", b"75000")],
        (1.5, [None] * 3, 0.25, 0),
    ),
    "shelly-gen1-3em": (
        phases("power", 900, 800, -200) + phases("total", 1000, 2000, 3000) + phases("total_returned", 5, 5, 5),
        phases("current", 4, 3, 1) + phases("total", 1100, 2150, 3000) + phases("total_returned", 5, 5, 505),
        (1.5, [4, 3, 1], 0.25, 0.5),
    ),
    "tasmota": (
        [("tele/dev/LWT", b"Online"), ("tele/dev/SENSOR", {"ENERGY": {"Total": 81.2, "Power": 9, "Current": 6.4}})],
        [("tele/dev/SENSOR", {"ENERGY": {"Total": 81.45, "Power": [200, 500, 800], "Current": [1, 2, 3]}})],
        (1.5, [1, 2, 3], 0.25, 0),
    ),
    "zigbee2mqtt-plug": (
        [("dev/availability", {"state": "online"}), ("dev", {"state": "ON", "power": 1500, "energy": 44.18})],
        [("dev/availability", b"online"), ("dev", {"state": "ON", "power": None, "energy": 44.43})],
        (1.5, [None] * 3, 0.25, 0),
    ),
    "zigbee2mqtt-thermostat": (
        [("dev", {"local_temperature": 20.5, "system_mode": "heat", "power": 1500, "energy": 310.2})],
        [("dev", {"energy": 310.45})],
        (1.5, [None] * 3, 0.25, 0),
    ),
    "dsmr-reader": (
        [telegram("1500.250", "1710.004", "4.000")],
        [telegram("1500.250", 1710.254, "4.500")],
        (-1.5, [7, None, None], 0.25, 0.5),
    ),
    "amsreader": (
        [("dev", {"t": 0, "data": {"P": 3120, "PO": 0, "I1": 5.1, "I2": 0, "I3": 4.6, "tPI": 402.5, "tPO": 12.3}})],
        [("dev/list3", {"P": 900, "PO": 0, "tPI": 402.75, "tPO": 12.8}), ("dev/list1", {"data": {"P": 1500}})],
        (1.5, [5.1, None, 4.6], 0.25, 0.5),
    ),
}
GENERIC = {
    "values": {
        "power_kw": {"path": "sml.watts.0", "scale": 0.001},
        "import_kwh": {"topic": "$topic/wh", "scale": 0.001},
    },
    "invert": True,
}


def rpc(method, **params):
    return "dev/rpc", {"method": method, "params": {"id": 0} | params}


# The command for off and its report, then the same for on.
SWITCHES = {
    "json": (
        (("dev/set", {"on": False, "for_seconds": 300}), ("dev", {"on": False})),
        (("dev/set", {"on": True}), ("dev", {"on": True})),
    ),
    "shelly": (
        (rpc("Switch.Set", on=False, toggle_after=300), notified("switch:0", id=0, output=False)),
        (rpc("Switch.Set", on=True), notified("switch:0", id=0, output=True)),
    ),
    "shelly-gen1": (
        (("dev/relay/0/command", "off"), ("dev/relay/0", b"off")),
        (("dev/relay/0/command", "on"), ("dev/relay/0", b"on")),
    ),
    "tasmota": (
        (("cmnd/dev/TimedPower1", "300000,OFF"), ("stat/dev/RESULT", {"POWER": "OFF"})),
        (("cmnd/dev/Backlog0", "TimedPower1; Power1 ON"), ("tele/dev/STATE", {"POWER1": "ON", "POWER2": "OFF"})),
    ),
    "zigbee2mqtt-plug": (
        (("dev/set", {"state": "OFF"}), ("dev", {"state": "OFF"})),
        (("dev/set", {"state": "ON"}), ("dev", {"state": "ON"})),
    ),
    "zigbee2mqtt-thermostat": (
        (("dev/set", {"system_mode": "off"}), ("dev", {"system_mode": "off"})),
        (
            ("dev/set", {"system_mode": "heat", "occupied_heating_setpoint": 21}),
            ("dev", {"system_mode": "heat", "occupied_heating_setpoint": 21}),
        ),
    ),
}


class Bench:
    """One device on the topic `dev`. The test stands in for the plan."""

    def __init__(self, rig, monkeypatch):
        self.rig, self.monkeypatch, self.target = rig, monkeypatch, ON

    async def meter(self, profile, **keys):
        await self.rig.start(meters=[{"id": "it", "max_kw": 30, "mqtt": {"topic": "dev", "profile": profile} | keys}])

    async def heater(self, profile, sections=None, **keys):
        self.monkeypatch.setattr(
            "gateway.planning.targets.PlannedPeriod.heater", lambda *_: (self.target, "the test says so")
        )
        heater = {"id": "it", "mqtt": {"topic": "dev", "profile": profile} | keys}
        if "thermostat" in profile or keys:
            await self.rig.start(space_heaters=[heater | ROOM], **sections or {})
        else:
            await self.rig.start(water_heaters=[heater | {"max_kw": 2, "baseline_kw": 1}], **sections or {})
        await self.after(2)

    async def say(self, *messages, **options):
        for message in messages:
            await self.rig.publish(*message, **options)
        await self.flush()

    async def flush(self):
        """What the broker had before this marker has been delivered."""
        self.rig.received.pop("marker", None)
        await self.rig.publish("marker", 1)
        await until(lambda: "marker" in self.rig.received)
        await self.rig.clock.settle()

    async def after(self, seconds, target=None):
        """Forget what was sent, and let time pass."""
        self.target = target or self.target
        self.rig.received.clear()
        await self.rig.run(seconds, step=max(1, seconds / 10))
        await self.flush()

    def count(self, command):
        topic, expected = command
        sent = self.rig.received.get(topic, [])
        if isinstance(expected, dict):
            sent = [{k: v for k, v in json.loads(text).items() if k not in ("id", "src")} for text in sent]
        return sent.count(expected)


@pytest.fixture
def bench(rig, monkeypatch):
    return Bench(rig, monkeypatch)


def test_every_shipped_profile_has_its_cases():
    assert set(READINGS) == set(shipped("mqtt"))
    assert set(SWITCHES) == {name for name, path in shipped("mqtt").items() if "\ncommands:" in path.read_text()}


async def test_readings_are_scaled_merged_and_booked(rig, bench, caplog):
    addresses = {name: {"topic": name, "profile": name} | (GENERIC if name == "generic" else {}) for name in READINGS}
    await rig.start(meters=[{"id": name, "max_kw": 30, "mqtt": mqtt} for name, mqtt in addresses.items()])
    for turn in (0, 1):
        rig.clock.move(200)
        for name, case in READINGS.items():
            messages = [(topic.replace("dev", name), payload) for topic, payload in case[turn]]
            await bench.say(*messages, retain=name == "dsmr-reader")
    for name, (_, _, expected) in READINGS.items():
        state = rig.daemon.controller.device_manager.states[name]
        booked_kwh = [sum(rig.energy(name, column).values()) for column in ("import_kwh", "export_kwh")]
        assert (state.power_kw.value, [a and a.value for a in state.current_a], *booked_kwh) == expected, name
        assert f"{name}: " not in caplog.text


@pytest.mark.parametrize("profile", SWITCHES)
async def test_commands_are_repeated_until_confirmed_and_undone_at_a_stop(rig, bench, profile):
    (off, is_off), (on, is_on) = SWITCHES[profile]
    await bench.heater(profile)
    for target, command, report in ((ON, on, is_on), (OFF, off, is_off)):
        await bench.after(200, target)
        assert bench.count(command) >= 3 and rig.alarms() == {("it", "command")}
        await bench.say(report)
        await bench.after(20)
        assert not bench.count(command) and not rig.alarms()
    await bench.after(240)
    assert bool(bench.count(off)) == (profile in ("json", "shelly", "tasmota"))  # the timer is renewed
    await rig.stop()
    await until(lambda: bench.count(on) == 1)


async def test_commands_are_not_retained(rig, bench, mosquitto):
    await bench.heater("tasmota", {"mqtt": {"port": mosquitto.port}})
    await bench.after(3, OFF)
    await until(lambda: "cmnd/dev/TimedPower1" in rig.received)
    await bench.flush()
    rig.received.clear()
    await rig.listen()
    await bench.flush()
    assert not [topic for topic in rig.received if topic.startswith("cmnd")]


async def test_an_old_report_does_not_confirm_that_a_heater_is_back_on(rig, bench):
    _, (on, is_on) = SWITCHES["zigbee2mqtt-plug"]
    await bench.heater("zigbee2mqtt-plug")
    await bench.say(is_on)
    await bench.after(3, OFF)
    await bench.after(30, ON)
    assert bench.count(on) >= 2
    rig.received.clear()
    await rig.stop()
    await until(lambda: bench.count(on))


async def test_a_shelly_is_asked_for_the_state_that_it_does_not_volunteer(rig, bench):
    await bench.heater("shelly")
    await bench.after(15)
    assert bench.count(rpc("Switch.GetStatus"))
    await bench.say((f"{rig.last('dev/rpc')['src']}/rpc", {"id": 2, "result": {"id": 0, "output": True}}))
    for polls in (0, 1):
        await bench.say(notified("switch:0", id=0, aenergy={"total": 5}))
        await bench.after(200)
        assert len(rig.received.get("dev/rpc", [])) == bench.count(rpc("Switch.GetStatus")) == polls
    await bench.say(("dev/online", b"false"))
    assert rig.alarms() == {("it", "offline")}
    await bench.say(("dev/online", b"true"))
    await bench.after(3)
    assert bench.count(rpc("Switch.Set", on=True)) == 1 and not rig.alarms()


@pytest.mark.parametrize(
    ("profile", "trip"),
    [
        ("shelly", notified("switch:0", output=False, errors=["overtemp"])),
        ("shelly-gen1", ("dev/relay/0", b"overpower")),
    ],
)
async def test_a_relay_that_has_tripped_is_not_closed_again(rig, bench, profile, trip):
    (off, _), (on, is_on) = SWITCHES[profile]
    await bench.heater(profile)
    await bench.say(is_on, trip)
    for target in (ON, OFF):
        await bench.after(30, target)
        assert not bench.count(on) and not bench.count(off) and rig.alarms() == {("it", "tripped")}
    await bench.say(is_on)
    await bench.after(3)
    assert bench.count(off) and not rig.alarms()


async def test_a_setpoint_is_confirmed_by_its_rounded_value(bench):
    lowered = "dev/set", {"system_mode": "heat", "occupied_heating_setpoint": 18.3}
    await bench.heater("zigbee2mqtt-thermostat")
    await bench.after(3, Switching(setpoint_c=18.3))
    for reported_c, repeats in ((21, 1), (18.5, 0)):
        await bench.say(("dev", {"system_mode": "heat", "occupied_heating_setpoint": reported_c}))
        await bench.after(20)
        assert bench.count(lowered) == repeats


async def test_a_thermostat_on_its_own_control_may_have_any_setpoint(rig, bench):
    await bench.heater("json", values={"setpoint_c": {"path": "target"}})
    await bench.say(("dev", {"on": True, "target": 23}))
    await bench.after(200)
    assert "dev/set" not in rig.received and not rig.alarms()


async def test_a_users_own_profile_with_no_state_gets_its_command_again(rig, bench):
    (rig.folder / "relay.yaml").write_text(
        "values: {power_kw: {topic: $topic/w, scale: 0.001}}\n"
        "commands: {on: {topic: $topic/do, payload: close $relay}, off: {topic: $topic/do, payload: open $relay}}\n"
    )
    await bench.heater("relay.yaml")
    await bench.say(("dev/w", b"1500"))
    await bench.after(400)
    assert (
        rig.received["dev/do"] == ["close 1"]
        and rig.daemon.controller.device_manager.states["it"].power_kw.value == 1.5
    )


@pytest.mark.parametrize("repeated", [False, True])
async def test_hourly_counters_land_in_the_hour_that_has_ended(rig, bench, repeated):
    await bench.meter("amsreader")
    rig.clock.move(10)
    for import_kwh in (100, 104, 112):
        for seconds in (1200, 1200, 1195, 5):
            if repeated or rig.clock.now() % 3600 == 10:
                await bench.say(("dev", {"data": {"P": 900, "PO": 0, "tPI": import_kwh, "tPO": 0}}))
            rig.clock.move(seconds)
    assert rig.energy("it") == {f"{10 + q // 4}:{q % 4 * 15:02}": 1 + q // 4 for q in range(8)}


async def test_phase_counters_that_arrive_one_by_one_lose_nothing_after_a_gap(rig, bench):
    await bench.meter("shelly-gen1-3em")
    for total_wh in (1000, 41000):
        await bench.say(*phases("total", total_wh, total_wh, total_wh))
        rig.clock.move(6 * 3600)
    assert list(rig.energy("it").values()) == [5] * 24


async def test_a_tariff_counter_at_rest_need_not_be_sent_again(rig, bench):
    await bench.meter("generic", values={"import_kwh": [{"topic": "dev/low"}, {"topic": "dev/high"}]})
    await bench.say(("dev/low", 50))
    for high_kwh in (10, 10.25, 10.5):
        await bench.say(("dev/high", high_kwh))
        rig.clock.move(300)
    assert rig.energy("it") == {"10:00": 0.5}
