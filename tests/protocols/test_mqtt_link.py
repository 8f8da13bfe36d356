"""The MQTT client, against a scripted broker."""

import asyncio
from contextlib import asynccontextmanager

from gateway.runtime.tasks import background
from protocols.mqtt import link as link_module
from protocols.mqtt.link import Account, MqttLink
from tests.support.raw_mqtt import packet, publication, read_packet, sized


@asynccontextmanager
async def dialled(prepare=lambda link: None):
    """Start a link, and yield the broker's end of its first connection with the body of its CONNECT."""
    calls = asyncio.Queue()
    server = await asyncio.start_server(lambda *streams: calls.put_nowait(streams), "127.0.0.1", 0)
    link = MqttLink(Account(*server.sockets[0].getsockname()), "status", lambda problem: None)
    link.has_successor = True
    prepare(link)
    async with asyncio.timeout(5), background([link.run()], asyncio.Future()):
        reader, writer = await calls.get()
        yield reader, writer, (await read_packet(reader))[1]
        writer.write_eof()
        await reader.read()
        writer.close()
        server.close()


async def accept(reader, writer, codes):
    writer.write(packet(0x20, b"\0\0"))
    writer.write(packet(0x90, (await read_packet(reader))[1][:2] + codes))
    writer.write(packet(0x40, (await read_packet(reader))[1][8:10]))


async def test_it_has_a_client_id_that_every_broker_must_accept_and_reports_a_refused_subscription():
    faults = []

    def prepare(link):
        link.subscribe("meter", print)
        link.faulted = lambda topic, text: faults.append(text)

    async with dialled(prepare) as (reader, writer, connect):
        await accept(reader, writer, b"\0\x80")
    assert connect[10:12] == b"\0\x17" and connect[12:35].isalnum()
    assert faults == ["the broker refuses the subscription to meter; check its access rules"]


async def test_the_late_will_of_an_earlier_connection_is_corrected():
    async with dialled() as (reader, writer, _):
        await accept(reader, writer, b"\0")
        writer.write(publication("status", b"offline"))
        assert await read_packet(reader) == (3, sized("status") + b"online")


async def test_a_handler_that_fails_stops_neither_the_link_nor_the_next_handler(caplog):
    heard = asyncio.Queue()

    def prepare(link):
        link.subscribe("meter", int)
        link.subscribe("meter", heard.put_nowait)

    async with dialled(prepare) as (reader, writer, _):
        await accept(reader, writer, b"\0\0")
        writer.write(publication("meter", b"junk") + publication("meter", b"1"))
        assert [await heard.get(), await heard.get()] == [b"junk", b"1"]
    assert caplog.messages == ["mqtt: failed on a message on 'meter'"]


async def test_a_broker_that_does_not_answer_in_time_is_disconnected(monkeypatch):
    monkeypatch.setattr(link_module, "_TIMEOUT_S", 0.02)
    async with dialled() as (reader, _, _):
        await reader.read()
