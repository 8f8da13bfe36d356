"""The embedded broker keeps the rules of MQTT 3.1.1 that devices rely on. Clients here speak raw packets."""

import asyncio

import pytest

from gateway.studies.simulation.depot import free_ports
from protocols.mqtt import broker
from protocols.mqtt.link import Account
from tests.support.raw_mqtt import DISCONNECT, RawClient, packet, publication, sized


@pytest.fixture
async def join():
    account, clients = Account("127.0.0.1", free_ports(1)[0], "site", "secret"), []

    async def join(name, *topics, password="secret", **options):
        clients.append(await RawClient.join(account.port, name, *topics, account=("site", password), **options))
        return clients[-1]

    async with broker.embedded_broker(account):
        yield join
        for client in clients:
            client.writer.close()


async def test_a_new_client_gets_no_retained_message_that_only_another_has_asked_for(join):
    first = await join("first", "state")
    first.send(publication("state", b"kept", retain=True))
    await first.message()
    second = await join("second", "mine")
    second.send(publication("mine", b"x"))
    assert second.early == [] and await second.message() == ("mine", b"x")


async def test_a_device_that_comes_back_ends_its_old_connection_and_its_will_comes_first(join):
    watcher, old = await join("watcher", "online"), await join("relay", will=("online", b"false"))
    new = await join("relay", will=("online", b"false"))
    new.send(publication("online", b"true"))
    assert await old.closed()
    assert [(await watcher.message())[1] for _ in range(2)] == [b"false", b"true"]


async def test_a_wrong_password_does_not_disturb_the_client_of_that_name(join):
    relay = await join("relay", "set")
    assert (await join("relay", password="wrong")).code == 5
    relay.send(publication("set", b"on"))
    assert await relay.message() == ("set", b"on")


async def test_a_silent_device_is_dropped_and_its_will_is_published(join, monkeypatch):
    monkeypatch.setattr(broker, "_GRACE", 0.001)
    watcher = await join("watcher", "online", keep_alive_s=0)
    await join("relay", will=("online", b"false"), keep_alive_s=50)
    assert await watcher.message() == ("online", b"false")


@pytest.mark.parametrize("last", [DISCONNECT, b""])
async def test_what_a_client_publishes_just_before_it_leaves_arrives(join, last):
    watcher, script = await join("watcher", "t"), await join("script")
    script.send(b"".join(publication("t", b"%d" % n) for n in range(30)) + last)
    script.writer.close()
    assert [int((await watcher.message())[1]) for _ in range(30)] == list(range(30))


@pytest.mark.parametrize(
    "bad", [b"\x30\xff\xff\xff\x7f", publication("a/#", b""), publication("$a", b""), packet(0x30, b"\xff\xff")]
)
async def test_a_packet_that_is_too_large_or_malformed_ends_only_its_connection(join, bad):
    other, client = await join("other", "t"), await join("client")
    client.send(bad)
    assert await client.closed()
    other.send(publication("t", b"x"))
    assert await other.message() == ("t", b"x")


async def test_a_client_of_mqtt_5_is_told_to_fall_back(join):
    assert (await join("new", level=5)).code == 1


async def test_a_will_cannot_have_a_wildcard_for_its_topic(join):
    with pytest.raises(asyncio.IncompleteReadError):
        await join("relay", will=("command/#", b"x"))


async def test_a_client_may_publish_a_burst_before_it_has_acknowledged_a_retained_message(join):
    watcher, relay = await join("watcher", "state", "t"), await join("relay")
    watcher.send(packet(0x33, sized("state") + b"\0\1kept"))
    assert {(await watcher.next())[0] for _ in range(2)} == {3, 4}  # its acknowledgement, and the message
    relay.send(packet(0x82, b"\0\1" + sized("state") + b"\1") + b"".join(publication("t", b"x") for _ in range(40)))
    assert [await watcher.message() for _ in range(40)] == [("t", b"x")] * 40
