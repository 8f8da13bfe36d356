"""The operator's Maximum Capacity Forecasts: what holds when, and on which part of the site."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from gateway.control.state import ExternalLimit
from gateway.runtime.refusal import Refusal
from gateway.sitefile.schema import SiteFile
from optimizer.electrical import LINES, Channel
from optimizer.obligations import Obligations
from optimizer.spec import LARGEST
from optimizer.timegrid import TimeGrid
from optimizer.wiring import CONNECTION
from protocols.errors import excerpt, suggestion
from protocols.oscp.messages import PHASES, Block, Forecast

MAX_STANDING = 20_000
LEAD_S = 10  # a lower limit is kept this much early, so that cars have followed when it begins


class Cap(NamedTuple):
    """Stored in the ledger as a JSON list."""

    start_s: float
    end_s: float
    node: str
    channel: int  # the number of a `Channel`
    value: float
    fallback: bool
    request_id: str


def groups(site: SiteFile) -> dict[str, str]:
    """The part of the site that each group id names."""
    own = (site.oscp and site.oscp.group_id) or site.site.name
    return {circuit.id: circuit.id for circuit in site.circuits} | {own: CONNECTION}


def node_of(site: SiteFile, group_id: str) -> str:
    if group_id not in (known := groups(site)):
        raise Refusal(f"group_id: no group is called {excerpt(group_id)}{suggestion(group_id, known)}")
    return known[group_id]


def read_caps(site: SiteFile, forecast: Forecast, request_id: str) -> list[Cap]:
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
    if generation:  # inverters feed all phases alike
        yield Channel.EXPORT, min(LARGEST, connection.supply.power_kw(amps))
    else:
        yield from ((phase, amps) for phase in phases if phase < connection.phases)


def _kind(cap: Cap) -> tuple[str, bool, bool]:
    return cap.node, cap.channel == Channel.EXPORT, cap.fallback


def _spans(caps: Iterable[Cap]) -> list[tuple[float, float]]:
    """The times that any of them covers."""
    spans: list[tuple[float, float]] = []
    for start_s, end_s, *_ in sorted(caps):
        if spans and start_s <= spans[-1][1]:
            spans[-1] = spans[-1][0], max(spans[-1][1], end_s)
        else:
            spans.append((start_s, end_s))
    return spans


def _outside(cap: Cap, spans: Sequence[tuple[float, float]]) -> Iterator[Cap]:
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
    """A forecast replaces older ones of its group and type during its blocks. A later segment, only on its phases.

    What ends between `past_s` and now is kept while there is room, since our clock may turn out to be ahead.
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
    """The caps in force. A fallback holds while the operator is silent, and wherever no forecast does."""

    def __init__(self, site: SiteFile, standing: Sequence[Cap], *, silent: bool) -> None:
        self._site, self.caps = site, [cap for cap in standing if silent or not cap.fallback]
        regular = {kind: _spans(c for c in self.caps if _kind(c) == kind) for kind in {_kind(c) for c in self.caps}}
        for cap in () if silent else (cap for cap in standing if cap.fallback):
            self.caps += _outside(cap, regular.get((*_kind(cap)[:2], False), []))
        self._standing, self._present = standing, (math.inf, math.inf, list[Cap]())

    def at(self, now_s: float) -> list[Cap]:
        from_s, until_s, caps = self._present
        if not from_s <= now_s < until_s:
            caps = [cap for cap in self.caps if cap.start_s - LEAD_S <= now_s < cap.end_s]
            edges_s = (edge_s for cap in self.caps for edge_s in (cap.start_s - LEAD_S, cap.end_s) if edge_s > now_s)
            self._present = now_s, min(edges_s, default=math.inf), caps
        return caps

    def external_limits(self, now_s: float) -> list[ExternalLimit]:
        return [_external_limit(cap) for cap in self.at(now_s)]

    def to_come(self, now_s: float) -> list[ExternalLimit]:
        """Every limit that may yet hold. Without the gateway, nobody would hear the operator, so fallbacks count."""
        return [_external_limit(cap) for cap in self._standing if cap.end_s > now_s]

    def kw(self, cap: Cap) -> float:
        return (
            cap.value
            if cap.channel in (Channel.POWER, Channel.EXPORT)
            else min(LARGEST, self._site.site.supply.power_kw(cap.value))
        )

    def on(self, grid: TimeGrid, more: Iterable[Cap] = ()) -> Obligations:
        """For the planner, which counts phases as balanced, and a period by its lowest limit."""
        limits_kw: dict[str | None, list[float]] = {}
        for cap in (*self.caps, *more):
            for t in grid.shares(cap.start_s, cap.end_s):
                values = limits_kw.setdefault(
                    None if cap.channel == Channel.EXPORT else cap.node, [LARGEST] * grid.periods
                )
                values[t] = min(values[t], self.kw(cap))
        by_node = {node: values for node, values in limits_kw.items() if node is not None}
        return Obligations(capacity_kw=by_node, export_capacity_kw=limits_kw.get(None))


def _external_limit(cap: Cap) -> ExternalLimit:
    name = f"the operator's {'fallback' if cap.fallback else 'limit'}{f' on {cap.node}' * bool(cap.node)}"
    channel = Channel(cap.channel)
    return ExternalLimit(cap.node, channel, cap.value, f"{channel.name} of {name}" if channel in LINES else name)
