"""`sitegate probe`: reads each Modbus and MQTT device once, and gives hints on the usual installation mistakes."""

import asyncio
import errno
from collections.abc import Iterator
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from functools import partial
from pathlib import Path

from gateway.base.logs import silence_libraries
from gateway.control.meters import SIGNIFICANT_A
from gateway.control.supply_check import contradiction
from gateway.runtime.tasks import background, ignore_cancelled_handlers
from gateway.runtime.topic_names import prefix
from gateway.sitefile.connections import mqtt_account
from gateway.sitefile.load import LoadedSite, load_site
from gateway.sitefile.running import obstacles
from gateway.sitefile.schema import ConnectionEntry, GeneratorEntry, Meter
from gateway.sitefile.supply import listed, supply_text
from gateway.sitefile.wired import ModbusDevice, MqttDevice, wired_devices
from optimizer.electrical import LINES, GridType
from protocols.errors import DeviceError, excerpt
from protocols.modbus.connect import connect
from protocols.modbus.link import ModbusLink, NoConnection, NoSuchAddress
from protocols.modbus.mapped import MappedDevice
from protocols.mqtt.broker import embedded_broker
from protocols.mqtt.device import ProfiledDevice
from protocols.mqtt.link import Account, MqttLink
from protocols.mqtt.payloads import read_object
from protocols.readings import NO_CURRENTS, Reading

_MAX_TOPICS = 5000  # remembered for suggestions; a shared broker may carry many more
_TCP_HINT = "is Modbus enabled? Many devices take one client only: stop the gateway first"
_SERIAL_HINT = "is the adapter plugged in, this user in the group dialout, and the gateway stopped?"


@dataclass
class Finding:
    """Collects what the probe learns about one device. `problem` is set if the device gave no values."""

    device: ModbusDevice | MqttDevice
    reading: Reading = field(default_factory=Reading)
    problem: str | None = None
    hints: list[str] = field(default_factory=list)
    mismatch: str = "messages arrive, but with none of the profile's keys"  # shown only if no value comes


def probe_site(path: Path, seconds: float) -> bool:
    """Probe the devices and print the findings. Return whether every device answered."""
    loaded = load_site(path)
    loaded.refuse(obstacles(loaded))
    silence_libraries()
    findings = [Finding(device) for device in wired_devices(loaded)]
    asyncio.run(_probe(loaded, findings, seconds))
    for finding in findings:
        print(f"{finding.device.id}: {finding.problem or _values(finding.reading)}")
        for hint in (*finding.hints, *_reading_hints(finding.device, finding.reading)):
            print(f"  hint: {hint}")
    if loaded.site.chargers:
        print("Chargers call us, so they are not probed: `sitegate run` logs each attempt, and why one is refused.")
    elif not findings:
        print("The site has no devices.")
    return not any(finding.problem for finding in findings)


async def _probe(loaded: LoadedSite, findings: list[Finding], seconds: float) -> None:
    """Fill in the findings, with all Modbus lines and the MQTT broker probed at the same time."""
    ignore_cancelled_handlers(asyncio.get_running_loop())
    by_line: dict[str, list[Finding]] = {}
    for finding in findings:
        if isinstance(finding.device, ModbusDevice):
            by_line.setdefault(finding.device.address.line.name, []).append(finding)
    on_mqtt = [finding for finding in findings if isinstance(finding.device, MqttDevice)]
    await asyncio.gather(*map(_poll_line, by_line.values()), *([_listen(loaded, on_mqtt, seconds)] if on_mqtt else []))


async def _poll_line(findings: list[Finding]) -> None:
    """Read the devices on one Modbus connection or serial line, one after another."""
    link = None
    for finding in findings:
        device, unit = finding.device, None
        assert isinstance(device, ModbusDevice)
        link = link or ModbusLink(device.address.line)
        try:
            unit = await connect(link, device.unit, device.profile, device.role, {})
            finding.reading = device.oriented(await unit.read())
        except DeviceError as error:
            finding.problem = str(error)
            if isinstance(error, NoConnection):
                finding.hints.append(_SERIAL_HINT if device.address.serial else _TCP_HINT)
                continue
            if not isinstance(error, NoSuchAddress):
                finding.hints.append(f"is {device.unit} its unit id? Usual ones are 1, 3, 100, 126, 200 and 240")
                continue
        # Shipped maps are tested, and an idle device would only get false hints from its other registers.
        if (
            isinstance(unit, MappedDevice)
            and (finding.reading.power_kw != 0 or "." in device.address.profile)
            and not _is_plausible(device, finding.reading)
        ):
            finding.hints += await _address_hints(device, unit)
    if link:
        link.close()


async def _address_hints(device: ModbusDevice, unit: MappedDevice) -> list[str]:
    """Read the registers one address lower and one higher, and return a hint for each plausible result."""
    hints = []
    for shift in (-1, 1):
        with suppress(DeviceError):
            if _is_plausible(device, shifted := await replace(unit, shift=shift).read()):
                where = "lower" if shift < 0 else "higher"
                hints.append(f"one address {where} gives {_values(shifted)}; addresses count from 0")
    return hints


def _is_plausible(device: ModbusDevice, reading: Reading) -> bool:
    """Return whether a power is plausible. Misaligned registers give nothing, zero, or a tiny or huge number."""
    power_kw = reading.power_kw
    return power_kw is not None and 1e-4 < abs(power_kw) < 3 * device.rated_kw


async def _listen(loaded: LoadedSite, findings: list[Finding], seconds: float) -> None:
    """Listen on the broker until every MQTT device has reported its power, or for `seconds` at most."""
    account, heard = mqtt_account(loaded), dict[str, bool]()
    problems: list[str | None] = ["no answer"]
    link, all_reported = MqttLink(account, None, problems.append), asyncio.Event()
    own_prefix, wanted = f"{prefix(loaded.site)}/", set[str]()

    def overhear(topic: str, retained: bool) -> None:
        if len(heard) < _MAX_TOPICS and (topic in wanted or not topic.startswith(own_prefix)):
            heard[topic] = heard.get(topic, True) and retained

    def on_message(finding: Finding, device: ProfiledDevice, topic: str, payload: bytes) -> None:
        if _merge_message(finding, device, topic, payload) and all(
            other.reading.power_kw is not None for other in findings
        ):
            all_reported.set()

    topics = {}
    for finding in findings:
        assert isinstance(finding.device, MqttDevice)
        device = ProfiledDevice(finding.device.profile, finding.device.address.topic, finding.device.address.channel)
        topics[finding.device.id] = device.topics
        wanted.update(device.topics)
        for topic in device.topics:
            link.subscribe(topic, partial(on_message, finding, device, topic))
    link.overhear(overhear)
    async with AsyncExitStack() as stack:
        which_broker = (
            await _start_broker(stack, replace(account, host=loaded.site.mqtt.host))
            if loaded.site.mqtt.embedded
            else ""
        )
        print(f"Listening to the broker at {account.host}:{account.port}{which_broker}.")
        await stack.enter_async_context(background([link.run()], asyncio.get_running_loop().create_future()))
        with suppress(TimeoutError):
            await asyncio.wait_for(all_reported.wait(), seconds)
    for finding in findings:
        if finding.reading == Reading():
            _explain_silence(
                finding, topics[finding.device.id], heard, None if None in problems else problems[-1], seconds
            )


def _merge_message(finding: Finding, device: ProfiledDevice, topic: str, payload: bytes) -> bool:
    """Add a message's values and hints to a finding, and return whether the profile could read the message."""
    try:
        update = device.read(topic, payload, 0)
    except DeviceError as error:
        finding.hints[:] = [f"{error}; is the profile right?"]
        return False
    if update.unusable:
        finding.hints[:] = [f"skipped the unusable value of {', '.join(update.unusable)}"]
    if paths := device.paths(topic):
        with suppress(DeviceError):
            keys = excerpt(", ".join(read_object(payload)), 200)
            finding.mismatch = f"messages have the keys {keys}, where the profile reads {', '.join(paths)}"
    new = {k: v for k, v in finding.device.oriented(update.reading)._asdict().items() if v not in (None, NO_CURRENTS)}
    finding.reading = finding.reading._replace(**new)
    return True


async def _start_broker(stack: AsyncExitStack, account: Account) -> str:
    """Try to start the embedded broker, and return a phrase that tells the user which broker is in use."""
    try:
        await stack.enter_async_context(embedded_broker(account))
    except OSError as error:
        if error.errno != errno.EADDRINUSE:
            return f"; the embedded one cannot start: {error.strerror or error}"
        return ", which was there already: unless it is the running gateway's, set `mqtt.embedded: false`"
    return ", the embedded one, which runs only as long as this probe"


def _explain_silence(
    finding: Finding, topics: list[str], heard: dict[str, bool], problem: str | None, seconds: float
) -> None:
    """Set the problem and a hint for an MQTT device that gave no values.

    `heard` has each topic that was seen on the broker, and whether all its messages were retained ones.
    """
    finding.problem = (
        f"no connection to the broker: {problem}" if problem else f"no values on {topics[0]} in {seconds:g} s"
    )
    if any(heard.get(topic) is False for topic in topics):
        finding.hints[:] = finding.hints or [f"{finding.mismatch}; is the profile right?"]
    elif any(topic in heard for topic in topics):
        finding.hints.append("there is only a retained message, whose age is unknown; is the device on?")
    elif similar := get_close_matches(topics[0], heard, n=3, cutoff=0.5):
        finding.hints.append(f"the broker does have {', '.join(map(excerpt, similar))}")
    elif not problem:
        finding.hints.append("some devices report only every five minutes: try --seconds 320")


def _reading_hints(device: ModbusDevice | MqttDevice, reading: Reading) -> Iterator[str]:
    """Yield hints about a reading whose sign, size or phases look wrong."""
    power_kw, entry, site = reading.power_kw, device.entry, device.site
    if power_kw is None:
        return
    cannot_export = isinstance(entry, Meter) and not site.batteries and not site.generators
    if (cannot_export and power_kw < -0.05) or (isinstance(entry, GeneratorEntry) and power_kw > 0.2):
        yield "the sign looks wrong, since positive is consuming: set `invert: true`, or turn the clamps round"
    if abs(power_kw) > 3 * device.rated_kw:
        yield "the power is far above its rating: is it in W, where the profile expects kW?"
    if isinstance(entry, Meter) and device.guards:
        yield from _line_hints(site.site, entry, reading)


def _line_hints(connection: ConnectionEntry, meter: Meter, reading: Reading) -> Iterator[str]:
    """Yield hints about a guarding meter whose currents do not fit the supply."""
    supply = connection.supply
    amps = {line.name: reading.current_a[line] for line in supply.loaded_lines if line.name != meter.unmeasured}
    missing = [name for name, line_a in amps.items() if line_a is None]
    if len(missing) == 1 and len(amps) == 3 and supply.grid is GridType.DELTA:
        yield f"{missing[0]} has no current: if the meter does not measure it, set `unmeasured: {missing[0]}`"
    elif missing and connection.fuse_a:
        yield f"there is no current for {listed(missing)}: check the profile, and set reserve_a to guard the fuse"
    idle = [name for name, line_a in amps.items() if line_a == 0]
    if supply.grid is GridType.DELTA and len(idle) == 1 and not meter.unmeasured:
        yield f"{idle[0]} shows exactly 0 A: if the meter does not measure it, set `unmeasured: {idle[0]}`"
    if cause := contradiction(supply, reading.power_kw, [amps.get(line.name) for line in LINES]):
        yield cause
    for line in LINES[supply.phases :]:
        if abs(reading.current_a[line] or 0) >= SIGNIFICANT_A:
            yield f"{line.name} carries current, but the site file's supply has no such line: {supply_text(supply)}"


def _values(reading: Reading) -> str:
    """Format the values of a reading as one line."""
    parts = [] if reading.power_kw is None else [f"{round(reading.power_kw, 3):z.6g} kW"]
    if reading.current_a != NO_CURRENTS:
        parts.append("/".join("?" if amps is None else f"{amps:.1f}" for amps in reading.current_a) + " A")
    for form, value in (
        ("{:.0%} charged", reading.soc),
        ("{:.1f} C", reading.temperature_c),
        ("{:.3f} kWh in", reading.import_kwh),
        ("{:.3f} kWh out", reading.export_kwh),
    ):
        parts += [] if value is None else [form.format(value)]
    return ", ".join(parts + ([] if reading.on is None else ["on" if reading.on else "off"])) or "no values"
