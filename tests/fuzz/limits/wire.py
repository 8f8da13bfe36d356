"""The limits of docs/reference/chargers.md and docs/reference/mqtt.md, each from both sides, on real sockets."""

import asyncio
import json
import logging
import resource
import time
from contextlib import asynccontextmanager, suppress
from logging.handlers import BufferingHandler

from websockets.asyncio.client import connect
from websockets.exceptions import InvalidHandshake
from websockets.headers import build_authorization_basic

from gateway.base.logs import log, silence_libraries
from protocols.mqtt.broker import embedded_broker
from protocols.mqtt.link import Account, MqttLink
from protocols.ocpp.times import timestamp
from tests.support.frames import Scripted
from tests.support.programs import Mosquitto
from tests.support.raw_mqtt import RawClient, publication
from tests.support.rig import GRID_METER, PASSWORD, START_S, Rig, chargers, until

KIB, MIB = 2**10, 2**20
CASES = {}
_LOG = BufferingHandler(10**6)


def case(attempt):
    """The attempt gets a rig. Whatever it does, nothing may end in a traceback."""

    async def run(folder):
        silence_libraries()
        logging.getLogger().addHandler(_LOG)
        log.setLevel(logging.INFO)
        rig = Rig(folder)
        try:
            await attempt(rig)
            assert not [record.getMessage() for record in _LOG.buffer if record.exc_info]
        finally:
            await rig.close()

    CASES[attempt.__name__.replace("_", " ")] = lambda folder: asyncio.run(run(folder))
    return attempt


def logged(words):
    return sum(words in record.getMessage() for record in _LOG.buffer)


def padded(value, size_bytes):
    return json.dumps(value).encode().ljust(size_bytes)


def nested(levels):
    return json.loads("[" * levels + "]" * levels)


async def hung_up(reader, seconds):
    with suppress(TimeoutError):
        with suppress(ConnectionError):
            await asyncio.wait_for(reader.read(), seconds)
        return True
    return False


# OCPP


def dial(rig, **headers):
    headers["Authorization"] = build_authorization_basic("CP1", PASSWORD)
    url = f"ws://127.0.0.1:{rig.ocpp_port}/CP1"
    return connect(url, subprotocols=["ocpp1.6"], proxy=None, additional_headers=headers)


@asynccontextmanager
async def charger_socket(rig):
    """Another charger is served all along."""
    await rig.start(chargers=chargers(2, control="none"))
    other = await rig.connect("CP2")
    async with dial(rig) as socket:
        yield socket
    assert "currentTime" in await other.call("Heartbeat", {})


async def answer(socket):
    while (frame := json.loads(await socket.recv()))[0] == 2:
        await socket.send(json.dumps([3, frame[1], {}]))
    return frame


HEARTBEAT = [2, "1", "Heartbeat", {}]


@case
async def an_ocpp_frame_of_1_mib(rig):
    async with charger_socket(rig) as socket:
        await socket.send(padded(HEARTBEAT, MIB), text=True)
        assert (await answer(socket))[0] == 3
        await socket.send(padded(HEARTBEAT, MIB + 1), text=True)
        await socket.wait_closed()
        await until(lambda: logged("exceeds limit of 1048576 bytes"))
        assert socket.close_code == 1009


@case
async def an_ocpp_frame_in_16384_fragments(rig):
    async with charger_socket(rig) as socket:
        await socket.send([json.dumps(HEARTBEAT), *[""] * 16382])  # the client adds a last, empty one
        assert (await answer(socket))[0] == 3
        await socket.send([json.dumps(HEARTBEAT), *[""] * 16383])
        await socket.wait_closed()
        await until(lambda: logged("more than 16384 fragments"))


@case
async def an_ocpp_frame_of_32_levels(rig):
    async with charger_socket(rig) as socket:
        for levels, kind in ((32, 3), (33, 4)):
            await socket.send(json.dumps([2, "1", "Heartbeat", {"x": nested(levels - 2)}]))
            assert (await answer(socket))[0] == kind
        await socket.send('[2,"1","Heartbeat",'.ljust(MIB, "["))
        assert "nested deeper than 32 levels" in (await answer(socket))[3]


@case
async def a_stop_with_a_week_of_minute_values(rig):
    await rig.start(chargers=chargers(2))
    point, other = await rig.connect("CP1", Scripted), await rig.connect("CP2")
    times, waits_s = [timestamp(START_S - 60 * (10_080 - n)) for n in range(10_081)], []
    await point.start(10**7, at=times[0])
    values = [{"timestamp": at, "sampledValue": [{"value": str(10**7 + 100 * n)}]} for n, at in enumerate(times)]
    stop = asyncio.create_task(point.stop(10**7 + 1_008_000, at=times[-1], transactionData=values))
    while not stop.done():
        started_s = time.monotonic()
        await other.call("Heartbeat", {})
        waits_s.append(time.monotonic() - started_s)
    await stop
    assert (
        max(waits_s) < 3 and rig.daemon.store.reader.execute("SELECT sum(import_kwh) FROM energy").fetchone()[0] > 1007
    )


@case
async def ocpp_frames_at_500_a_second(rig):
    async with charger_socket(rig) as socket:
        for count, size_bytes, least_s in ((90, 0, 0), (1100, 0, 1.99), (12, 99 * KIB, 1.99)):
            await asyncio.sleep(0.4)
            started_s = time.monotonic()
            for _ in range(count):
                await socket.send(padded(HEARTBEAT, size_bytes), text=True)
            assert [(await answer(socket))[0] for _ in range(count)] == [3] * count
            assert least_s <= time.monotonic() - started_s < least_s + 1.5


@case
async def eight_unanswered_ocpp_calls(rig):
    async with charger_socket(rig) as socket:
        begun, go_on = [], asyncio.Event()

        async def slowly(call):
            begun.append(call)
            await go_on.wait()
            return {}

        rig.daemon.controller.chargers.by_id["CP1"].answer = slowly
        for _ in range(9):
            await socket.send(json.dumps(HEARTBEAT))
        await asyncio.sleep(0.5)
        assert len(begun) == 8
        go_on.set()
        assert [(await answer(socket))[0] for _ in range(9)] == [3] * 9


@case
async def header_lines_of_8_kib_in_an_ocpp_handshake(rig):
    await rig.start(chargers=chargers(1))
    for headers, admitted in (
        ({"X": "x" * (8 * KIB - 5)}, True),
        ({"X": "x" * (8 * KIB - 4)}, False),
        ({f"X{n}": "x" for n in range(119)}, True),  # the client adds nine
        ({f"X{n}": "x" for n in range(120)}, False),
    ):
        try:
            async with dial(rig, **headers):
                assert admitted
        except InvalidHandshake:
            assert not admitted


async def try_handshakes(port, most):
    idle = [await asyncio.open_connection("127.0.0.1", port) for _ in range(most)]
    started_s = time.monotonic()
    assert not await hung_up(idle[0][0], 0.5)
    idle.append(await asyncio.open_connection("127.0.0.1", port))
    assert await hung_up(idle[0][0], 1) and not await hung_up(idle[1][0], 0.5)
    assert await hung_up(idle[-2][0], 12) and time.monotonic() - started_s > 9


@case
async def unfinished_ocpp_handshakes_200_and_for_10_s(rig):
    await rig.start(chargers=chargers(1))
    await try_handshakes(rig.ocpp_port, 201)
    await rig.connect("CP1")


@case
async def refusals_of_100_strangers_an_hour(rig):
    await rig.start(chargers=chargers(1))
    for number in range(300):
        with suppress(InvalidHandshake):
            await connect(f"ws://127.0.0.1:{rig.ocpp_port}/X{number}", proxy=None)
    assert logged("refused: unknown charger") == 101
    await rig.connect("CP1")


# MQTT, at the gateway


async def deliver(rig, topic, payload):
    await rig.publish(topic, payload)
    assert (await rig.command("trace", {"device": "main", "minutes": 0}))["ok"]  # it follows the message


def power_kw(rig):
    return getattr(rig.daemon.controller.device_manager.states["main"].power_kw, "value", None)


@case
async def a_reading_of_64_kib_and_32_levels(rig):
    await rig.start(meters=[GRID_METER])
    for payload, taken_kw in (
        (padded({"power_kw": 1}, 64 * KIB), 1),
        (padded({"power_kw": 2}, 64 * KIB + 1), 1),
        ({"power_kw": 3, "x": nested(31)}, 3),
        ({"power_kw": 4, "x": nested(32)}, 3),
    ):
        await deliver(rig, "test/main", payload)
        assert power_kw(rig) == taken_kw
    assert logged("larger than 65536 bytes")


@case
async def a_command_of_64_kib_and_32_levels(rig):
    await rig.start(meters=[GRID_METER])
    assert (await rig.command("replan", padded({}, 64 * KIB)))["ok"]
    assert "larger than 65536 bytes" in (await rig.command("replan", padded({}, 64 * KIB + 1)))["error"]
    assert (await rig.command("replan", {"id": nested(31)}))["ok"]
    assert "deeper than 32 levels" in (await rig.command("replan", {"id": nested(32)}))["error"]
    assert "no command" in (await rig.command("x" * 65_000, {}))["error"]


@case
async def an_override_of_a_day(rig):
    await rig.start(water_heaters=[{"id": "tank", "max_kw": 2, "mqtt": {"topic": "tank"}}])
    assert (await rig.command("boost", {"device": "tank", "minutes": 1440}))["ok"]
    assert "1440" in (await rig.command("boost", {"device": "tank", "minutes": 1440.1}))["error"]


@case
async def commands_100_waiting(rig):
    await rig.start(chargers=chargers(1))
    point = await rig.connect("CP1", Scripted)
    point.replies["Reset"] = None  # so that the others wait
    client = await RawClient.join(rig.mqtt_port, "many")
    client.send(publication("sitegate/test/command/reset", b'{"charger": "CP1"}'))
    await until(lambda: "Reset" in point.actions())
    client.send(publication("sitegate/test/command/replan", b"") * 101)
    await until(lambda: len(rig.received.get("sitegate/test/reply/replan", ())) >= 100)
    await asyncio.sleep(0.3)
    assert len(rig.received["sitegate/test/reply/replan"]) == 100 and logged("100 are waiting")


@case
async def a_forecast_of_5000_values_and_64_kib(rig):
    await rig.start(meters=[GRID_METER])
    for count, size_bytes, kept in ((5000, 0, 5000), (5001, 0, 5000), (2, 64 * KIB, 2), (3, 64 * KIB + 1, 2)):
        forecast = {"start": timestamp(START_S), "power_kw": [1] * count}
        await deliver(rig, "sitegate/test/forecast/load", padded(forecast, size_bytes))
        assert len(rig.daemon.store.recall("forecast/load")["power_kw"]) == kept
    assert logged("5000")


async def flood(rig, count, size_bytes, **sections):
    await rig.start(meters=[GRID_METER], broker_up=False, **sections)
    await until(lambda: rig.daemon.controller.mqtt.connected)
    client = await RawClient.join(rig.mqtt_port, "meter")
    for _ in range(count):
        client.send(publication("test/main", padded({"power_kw": 1}, size_bytes)))
        await client.writer.drain()
    async with asyncio.timeout(45):
        while power_kw(rig) != 2:  # a broker may drop what its subscriber has no time for
            client.send(publication("test/main", b'{"power_kw": 2}'))
            await asyncio.sleep(0.1)
    assert not logged("no connection to the broker")


@case
async def a_burst_of_20000_readings(rig):
    await flood(rig, 20_000, 0)


@case
async def readings_of_500_mib_through_mosquitto(rig):
    (broker := Mosquitto()).start()
    try:
        await flood(rig, 500, MIB, mqtt={"port": broker.port})
        assert resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * KIB < 300 * MIB  # the backlog is Mosquitto's
    finally:
        broker.stop()


@case
async def alarms_2000_waiting_and_100_sent_a_second(rig):
    account = Account("127.0.0.1", rig.mqtt_port)
    link = MqttLink(account, None, lambda problem: None)
    for number in range(2001):
        link.announce("alarm", str(number))
    async with embedded_broker(account):
        watcher = await RawClient.join(rig.mqtt_port, "watcher", "alarm")
        running, started_s = asyncio.create_task(link.run()), time.monotonic()
        assert [int((await watcher.message())[1]) for _ in range(101)] == list(range(1, 102))
        assert time.monotonic() - started_s > 0.95
        running.cancel()
        await asyncio.wait([running])


# MQTT, at the embedded broker


@asynccontextmanager
async def broker(rig):
    """Gives its refusals. Another client is served all along."""
    refusals = []
    async with embedded_broker(Account("127.0.0.1", rig.mqtt_port), refusals.append):
        other = await RawClient.join(rig.mqtt_port, "other", "own")
        yield refusals
        other.send(publication("own", b"x"))
        assert await other.message() == ("own", b"x")


@case
async def an_mqtt_packet_of_4_mib(rig):
    async with broker(rig) as refusals:
        client = await RawClient.join(rig.mqtt_port, "large", "t")
        client.send(publication("t", bytes(4 * MIB - 3)))
        assert len((await client.message())[1]) == 4 * MIB - 3
        client.send(publication("t", bytes(4 * MIB - 2))[:5])  # its length alone is enough
        assert await hung_up(client.reader, 1) and "more than 4194304 bytes" in refusals[0]


@case
async def an_mqtt_connect_of_64_kib(rig):
    async with broker(rig) as refusals:
        assert (await RawClient.join(rig.mqtt_port, "x" * (64 * KIB - 12))).code == 0
        with suppress(EOFError, ConnectionError):
            await RawClient.join(rig.mqtt_port, "x" * (64 * KIB - 11))
        assert "more than 65536 bytes" in refusals[0]


@case
async def a_subscriber_that_leaves_16_mib_unread(rig):
    async with broker(rig) as refusals:
        deaf, writer = await RawClient.join(rig.mqtt_port, "deaf", "t"), await RawClient.join(rig.mqtt_port, "w", "end")
        for count, dropped in ((16, 0), (500, 1)):  # the kernel holds a few more
            for _ in range(count):
                writer.send(publication("t", bytes(MIB - 100)))
                await writer.writer.drain()
            writer.send(publication("end", b""))
            await writer.message()
            assert sum("16777216 bytes unread" in why for why in refusals) == dropped
        assert await deaf.closed()


@case
async def silence_of_one_and_a_half_keep_alives(rig):
    async with broker(rig) as refusals:
        client = await RawClient.join(rig.mqtt_port, "quiet", keep_alive_s=2)
        await asyncio.sleep(2.5)
        client.send(b"\xc0\x00")
        assert await client.next() == (13, b"")
        assert not await hung_up(client.reader, 2.5) and await hung_up(client.reader, 1.5)
        assert "nothing for 3 s" in refusals[0]


@case
async def unfinished_mqtt_handshakes_200_and_for_10_s(rig):
    async with broker(rig):
        await try_handshakes(rig.mqtt_port, 200)
