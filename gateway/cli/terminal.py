"""Renders the status for a terminal. Every string is wrapped in `Text`, so no name is ever read as markup."""

from collections.abc import Iterator

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from gateway.api.documents import Connector, Device, Fuse, Site, Status
from protocols.errors import printable

_BAR_WIDTH = 12


def _text(text: str, style: str = "") -> Text:
    return Text(printable(text), style)


def _kw(power_kw: float | None) -> str:
    return "-" if power_kw is None else f"{round(power_kw, 1) + 0.0:.1f} kW"


def _supply(site: Site) -> Iterator[Text]:
    """Yield a line on the supply and its imbalance. An older gateway that still runs reports neither."""
    if supply := site.get("supply"):
        line = _text(f"Supply {supply['description']}.")
        if imbalance := site["imbalance"]:
            amps, limit_a = imbalance["current_a"], imbalance["limit_a"]
            shown = "unknown" if amps is None else f"{'about ' * imbalance['estimated']}{amps:.1f} A"
            line.append(f" Imbalance {shown}, at most {limit_a:g} A.", "red" if (amps or 0) > limit_a else "")
        yield line


def _fuse(fuse: Fuse) -> Text:
    """Return a line with a coloured bar for each phase of a fuse."""
    usable_a, estimated = fuse.get("usable_a", fuse["fuse_a"]), fuse.get("estimated", [not fuse["metered"]] * 3)
    rating = f"{fuse['fuse_a']:g} A{f', {usable_a:g} A usable' * (usable_a < fuse['fuse_a'])}"
    no_meter, note = all(estimated) and not fuse["metered"], "(estimated) " if fuse["metered"] else "(cars only) "
    line = _text(f"{fuse['circuit'] or 'Main fuse'}, {rating}{' (cars only)' * no_meter}:")
    for phase, amps in enumerate(fuse["current_a"]):
        share = abs(amps) / usable_a
        filled = min(_BAR_WIDTH, round(_BAR_WIDTH * share))
        line.append(f"  L{phase + 1} {amps:5.1f} {note * (estimated[phase] and not no_meter)}")
        line.append(
            "#" * filled + "." * (_BAR_WIDTH - filled), "red" if share > 1 else "yellow" if share > 0.9 else "green"
        )
    return line


def _rows(device: Device) -> Iterator[tuple[str, ...]]:
    """Yield a device's table rows: one for each connector of a charger, and one for any other device."""
    name, connectors = device["id"], device.get("connectors", [])
    for connector in connectors:
        state = connector["status"] or "connected"
        if "soc" in connector:
            state += f", {connector['soc']:.0%}"
        power_kw = connector["power_kw"] if len(connectors) > 1 else device.get("power_kw")
        if connector["session"] is not None:
            state += f", {connector['delivered_kwh']:.1f} of {connector['wanted_kwh']:g} kWh"
            state += f" by {connector['departure'][11:16]}"
        yield (
            f"{name}/{connector['connector']}" if len(connectors) > 1 else name,
            state if device["online"] else "offline",
            _kw(power_kw) if (dc_kw := connector.get("outlet_kw")) is None else f"{_kw(dc_kw)} DC",
            _limit(connector),
            connector["reason"] or "",
        )
    if not connectors:
        facts = [f"{device['soc']:.0%}"] if "soc" in device else []
        facts += [f"{device['temperature_c']:.1f} C"] if "temperature_c" in device else []
        state = ", ".join(facts) or ("online" if device["online"] else "offline")
        yield name, state, _kw(device.get("power_kw")), _command(device), device.get("reason", "")


def _limit(connector: Connector) -> str:
    if connector["limit_a"] is None:
        return ""
    if "limit_kw" in connector:
        return _kw(connector["limit_kw"])
    phases = connector.get("phases")
    return f"{connector['limit_a']} A" + (f", {phases} phase{'s' * (phases > 1)}" if phases else "")


def _command(device: Device) -> str:
    command = device.get("command", {})
    if "power_kw" in command:
        return "own control" if command["power_kw"] is None else _kw(command["power_kw"])
    if "limit_kw" in command:
        return "no limit" if command["limit_kw"] is None else f"at most {_kw(command['limit_kw'])}"
    if (setpoint_c := command.get("setpoint_c")) is not None:
        return f"{setpoint_c:g} C"
    return "" if "on" not in command else "on" if command["on"] else "off"


def status_view(status: Status) -> RenderableType:
    """Return the whole view: the site's totals, its fuses, its alarms and the table of devices."""
    site, today = status["site"], status["site"]["today"]
    limit = "" if site["import_limit_kw"] is None else f" of {_kw(site['import_limit_kw'])}"
    lines: list[RenderableType] = [
        _text(f"{site['name']} at {site['time'][:19].replace('T', ' ')}{', read-only' * site['read_only']}", "bold"),
        _text(
            f"Grid {_kw(site['grid_kw'])}{limit}, building {_kw(site['load_kw'])}, cars {_kw(site['cars_kw'])}."
            + ("" if site["price"] is None else f" Price {site['price']:.3g}.")
            + (f" Today: cost {today['cost']:.2f}, saved {today['saving']:.2f}." if today else "")
        ),
        *_supply(site),
        *map(_fuse, site["fuses"]),
    ]
    for alarm in status["alarms"]:
        lines.append(
            _text(f"ALARM since {alarm['since'][5:16].replace('T', ' ')}: {alarm['subject']}: {alarm['text']}", "red")
        )
    table = Table("Device", "State", "Power", "Limit", "Why", box=None, pad_edge=False, padding=(0, 1))
    table.columns[2].justify = table.columns[3].justify = "right"
    for device in status["devices"]:
        for row in _rows(device):
            table.add_row(*map(_text, row))
    return Group(*lines, Text(), table)
