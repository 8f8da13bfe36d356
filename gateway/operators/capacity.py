"""Turns a grid operator's OSCP capacity forecasts into limits, and says which of them hold when and where."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from pydantic import ConfigDict, TypeAdapter

from gateway.control.state import ExternalLimit
from gateway.planning.board import LimitSchedule, ScheduledLimit
from gateway.runtime.refusal import Refusal
from gateway.sitefile.schema import SiteFile
from optimizer.electrical import LINES, Channel
from optimizer.obligations import Obligations
from optimizer.spec import LARGEST
from optimizer.timegrid import TimeGrid
from optimizer.wiring import CONNECTION
from protocols.errors import excerpt, suggestion
from protocols.oscp.messages import PHASES, Block, Forecast

MAX_STANDING = 20_000  # the most caps that are stored at a time
LEAD_S = 10  # a limit is applied this much early, so that cars have followed when it begins


class Cap(NamedTuple):
    """One limit on one part of the site for a span of time.

    It is stored in the ledger as a JSON list, so the order of its fields must not change.
    """

    start_s: float
    end_s: float
    node: str  # a circuit's id, or CONNECTION
    channel: int  # the number of a `Channel`
    value: float  # in A for a phase, and otherwise in kW
    fallback: bool  # it is an OSCP fallback capacity
    request_id: str


_CAP = TypeAdapter(Cap, config=ConfigDict(allow_inf_nan=False))


def checked_cap(row: object) -> Cap:
    """Return the cap of a stored row. Raise ValueError if the row is not one, since it would break the control step."""
    cap = _CAP.validate_python(row)
    Channel(cap.channel)
    return cap


def groups(site: SiteFile) -> dict[str, str]:
    """Return the part of the site that each OSCP group id names: a circuit, or the grid connection."""
    own = (site.oscp and site.oscp.group_id) or site.site.name
    return {circuit.id: circuit.id for circuit in site.circuits} | {own: CONNECTION}


def node_of(site: SiteFile, group_id: str) -> str:
    """Return the part of the site that a group id names. Raise Refusal if it names none."""
    if group_id not in (known := groups(site)):
        raise Refusal(f"group_id: no group is called {excerpt(group_id)}{suggestion(group_id, known)}")
    return known[group_id]


def read_caps(site: SiteFile, forecast: Forecast, request_id: str) -> list[Cap]:
    """Convert a capacity forecast to caps. Raise Refusal for a forecast that the site cannot follow."""
    node, generation = node_of(site, forecast.group_id), forecast.type.endswith("GENERATION")
    if forecast.type == "OPTIMUM":
        raise Refusal("type: this site makes its own optimum; send a limit")
    if generation and node != CONNECTION:
        if any(node in site.circuits_above(asset.circuit) for asset in (*site.generators, *site.batteries)):
            raise Refusal("generation can be limited only for the whole site")
        return []
    return [
        Cap(b.start_time.timestamp(), b.end_time.timestamp(), node, *limit, "FALLBACK" in forecast.type, request_id)
        for b in forecast.forecasted_blocks
        for limit in _limits(site, b, generation)
    ]


def _limits(site: SiteFile, block: Block, generation: bool) -> Iterator[tuple[int, float]]:
    """Yield the channels that a block limits, each with its limit in A or kW."""
    connection, amount = site.site, abs(block.capacity)
    phases = [PHASES.index(block.phase)] if block.phase in PHASES else range(connection.phases)
    if block.unit in ("WH", "KWH"):
        amount *= 3600 / (block.end_time - block.start_time).total_seconds()
    if block.unit in ("W", "WH"):
        amount /= 1000
    amount = min(amount, LARGEST)
    if block.unit != "A" and block.phase not in PHASES:
        yield Channel.EXPORT if generation else Channel.POWER, amount
        return
    amps = amount if block.unit == "A" else connection.supply.summed_current_a(amount)
    if generation:
        yield Channel.EXPORT, min(LARGEST, _export_kw(site, amps))
    else:
        yield from ((phase, amps) for phase in phases if phase < connection.phases)


def _export_kw(site: SiteFile, line_a: float) -> float:
    """Return the export at which a line may reach a current.

    An inverter on one phase puts more current on its line than a balanced one, so it is taken to feed in first.
    """
    supply, inverters = site.site.supply, [(b.supply, b.discharge_kw) for b in site.batteries]
    inverters += [(generator.supply, generator.rated_kw or math.inf) for generator in site.generators]
    export_kw = 0.0
    for wiring, rated_kw in sorted(inverters, key=lambda inverter: inverter[0].watts_per_a):
        if not wiring.is_balanced_on(supply):
            used_a = min(line_a, wiring.current_a(rated_kw))
            export_kw, line_a = export_kw + wiring.power_kw(used_a), line_a - used_a
    return export_kw + supply.power_kw(line_a)


def _kind(cap: Cap) -> tuple[str, bool, bool]:
    """Return what a forecast must share with a cap to replace it: the node, the direction and being a fallback."""
    return cap.node, cap.channel == Channel.EXPORT, cap.fallback


def _spans(caps: Iterable[Cap]) -> list[tuple[float, float]]:
    """Return the times that the caps cover, as sorted spans that do not touch."""
    spans: list[tuple[float, float]] = []
    for start_s, end_s, *_ in sorted(caps):
        if spans and start_s <= spans[-1][1]:
            spans[-1] = spans[-1][0], max(spans[-1][1], end_s)
        else:
            spans.append((start_s, end_s))
    return spans


def _outside(cap: Cap, spans: Sequence[tuple[float, float]]) -> Iterator[Cap]:
    """Yield the parts of a cap that lie outside the spans, which must be sorted and apart."""
    start_s = cap.start_s
    for index in range(bisect_right(spans, start_s, key=lambda span: span[1]), len(spans)):
        if spans[index][0] >= cap.end_s:
            break
        if spans[index][0] > start_s:
            yield cap._replace(start_s=start_s, end_s=spans[index][0])
        start_s = spans[index][1]
    if start_s < cap.end_s:
        yield cap._replace(start_s=start_s)


def merged(
    standing: Sequence[Cap], new: Sequence[Cap], now_s: float, *, past_s: float | None = None, continues: bool = False
) -> list[Cap]:
    """Return the caps that stand after a new forecast. Raise Refusal if they are too many.

    A forecast replaces older ones of its group and type during its blocks. A later segment of the same message
    (`continues`) does so only on its own channels. Caps that ended between `past_s` and now are kept while there is
    space, since the gateway's clock may turn out to be ahead.
    """
    kept, spans, channels = list[Cap](), _spans(new), {cap.channel for cap in new}
    for cap in standing:
        replaced = new and _kind(cap) == _kind(new[0]) and (not continues or cap.channel in channels)
        kept += _outside(cap, spans) if replaced else [cap]
    for over_s in (now_s if past_s is None else past_s, now_s):
        if len(caps := [cap for cap in (*kept, *new) if cap.end_s > over_s]) <= MAX_STANDING:
            return caps
    raise Refusal(f"at most {MAX_STANDING} blocks can stand at a time")


class Capacity:
    """The grid operator's caps that are in force, for the control step and the planner.

    A fallback capacity holds while the grid operator is silent, and wherever no regular forecast does.
    """

    def __init__(self, site: SiteFile, standing: Sequence[Cap], *, silent: bool) -> None:
        self._site, self.caps = site, [cap for cap in standing if silent or not cap.fallback]
        regular = {kind: _spans(c for c in self.caps if _kind(c) == kind) for kind in {_kind(c) for c in self.caps}}
        for cap in () if silent else (cap for cap in standing if cap.fallback):
            self.caps += _outside(cap, regular.get((*_kind(cap)[:2], False), []))
        self._present = math.inf, math.inf, list[Cap]()

    def at(self, now_s: float) -> list[Cap]:
        """Return the caps that apply now. The result is cached until the next cap begins or ends."""
        from_s, until_s, caps = self._present
        if not from_s <= now_s < until_s:
            caps = [cap for cap in self.caps if cap.start_s - LEAD_S <= now_s < cap.end_s]
            edges_s = (edge_s for cap in self.caps for edge_s in (cap.start_s - LEAD_S, cap.end_s) if edge_s > now_s)
            self._present = now_s, min(edges_s, default=math.inf), caps
        return caps

    def schedule(self) -> LimitSchedule:
        """Return the caps as the limits that the control step keeps."""
        return LimitSchedule(tuple(ScheduledLimit(c.start_s - LEAD_S, c.end_s, _external_limit(c)) for c in self.caps))

    def kw(self, cap: Cap) -> float:
        """Return a cap in kW. A limit on one phase counts as that current on all phases."""
        return (
            cap.value
            if cap.channel in (Channel.POWER, Channel.EXPORT)
            else min(LARGEST, self._site.site.supply.power_kw(cap.value))
        )

    def on(self, grid: TimeGrid, more: Iterable[Cap] = ()) -> Obligations:
        """Lay these caps and `more` on a plan's periods.

        A period takes its lowest limit. A limit on a line is given both as a current and as a balanced power.
        """
        limits_a: dict[str, dict[str, list[float]]] = {}
        limits_kw: dict[str | None, list[float]] = {}
        for cap in (*self.caps, *more):
            for t in grid.shares(cap.start_s, cap.end_s):
                values = limits_kw.setdefault(
                    None if cap.channel == Channel.EXPORT else cap.node, [LARGEST] * grid.periods
                )
                values[t] = min(values[t], self.kw(cap))
                if cap.channel in LINES:
                    lines_a = limits_a.setdefault(cap.node, {})
                    amps = lines_a.setdefault(Channel(cap.channel).name, [LARGEST] * grid.periods)
                    amps[t] = min(amps[t], cap.value)
        by_node = {node: values for node, values in limits_kw.items() if node is not None}
        return Obligations(capacity_kw=by_node, capacity_a=limits_a, export_capacity_kw=limits_kw.get(None))


def _external_limit(cap: Cap) -> ExternalLimit:
    name = f"the operator's {'fallback' if cap.fallback else 'limit'}{f' on {cap.node}' * bool(cap.node)}"
    channel = Channel(cap.channel)
    return ExternalLimit(cap.node, channel, cap.value, f"{channel.name} of {name}" if channel in LINES else name)
