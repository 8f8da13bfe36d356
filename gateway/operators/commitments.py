"""Defines flexibility requests, works out how much of one the site can commit to, and settles simultaneous ones.

The rules follow INVADE D5.4, 11.2 and 11.3. "Up" means less consumption or more generation, and "down" the opposite.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import datetime
from itertools import pairwise
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from gateway.runtime.refusal import Refusal
from gateway.sitefile.operators import Role
from optimizer.obligations import Target
from optimizer.plan import Plan
from optimizer.problem import Problem
from optimizer.spec import LARGEST, Share, Spec
from optimizer.timegrid import QUARTER_S, TimeGrid
from protocols.oscp.messages import Moment

RequestId = Annotated[str, Field(pattern=r"^[!-~]{1,128}$")]
_Size = Annotated[float, Field(ge=0.01, le=1e6)]
_LATE_S = 60  # a quarter-hour that began this long ago can still be requested
# A request may put this share of uncertain cars' need at risk, since any wait adds a little to what they are expected
# to miss.
_RISKED_SHARE = 0.02


class AskedBlock(Spec):
    """A span of whole quarter-hours, and the change of power that is requested for it."""

    start: Moment
    end: Moment
    up_kw: _Size | None = None  # less consumption, or more generation
    down_kw: _Size | None = None

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if (self.up_kw is None) == (self.down_kw is None):
            raise ValueError("needs either up_kw or down_kw")
        if self.end <= self.start or self.start.timestamp() % QUARTER_S or self.end.timestamp() % QUARTER_S:
            raise ValueError("start and end must lie on quarters of an hour, in that order")
        return self


class FlexibilityRequest(Spec):
    """A request to deviate from the plan in some quarter-hours. With `quote_only`, it is priced but not carried out."""

    id: RequestId
    blocks: list[AskedBlock] = Field(min_length=1, max_length=192)
    quote_only: bool = False

    @model_validator(mode="after")
    def _blocks_are_apart(self) -> Self:
        if any(b.start < a.end for a, b in pairwise(sorted(self.blocks, key=lambda block: block.start))):
            raise ValueError("its blocks overlap")
        return self


class Order(Spec):
    """An instruction that takes effect at once and lasts for some minutes."""

    id: RequestId
    action: Literal["curtail_feed_in", "reduce_load", "raise_load"]
    minutes: float = Field(ge=1, le=24 * 60)
    power_kw: _Size | None = None
    step: Share | None = None  # of the generators' rated power

    @model_validator(mode="after")
    def _has_its_size(self) -> Self:
        curtails = self.action == "curtail_feed_in"
        if (self.step is not None, self.power_kw is None) != (curtails, curtails):
            raise ValueError("curtail_feed_in takes a step, and the other actions take power_kw")
        return self


class Commitment(NamedTuple):
    """The site's commitment to keep its grid power `up_kw` below a baseline for a span of time.

    It is stored in the ledger as a JSON list, so the order of its fields must not change.
    """

    start_s: float
    end_s: float
    baseline_kw: float
    up_kw: float  # negative is down
    role: Role
    sender: str
    request_id: str
    received_s: float

    @property
    def target_kw(self) -> float:
        return self.baseline_kw - self.up_kw

    @property
    def direction(self) -> Literal["up", "down"]:
        return "up" if self.up_kw > 0 else "down"


def settle(commitments: Sequence[Commitment]) -> Commitment:
    """Return the commitment that counts among simultaneous ones, which must be given in order of arrival.

    The grid operator's latest sets the direction, or the first of all if none is a grid operator's. In that direction,
    the one whose target goes furthest serves them all.
    """
    leader = next(
        (commitment for commitment in reversed(commitments) if commitment.role == "grid_operator"), commitments[0]
    )
    alike = [commitment for commitment in commitments if commitment.direction == leader.direction]
    return (min if leader.direction == "up" else max)(alike, key=lambda commitment: commitment.target_kw)


def settled(commitments: Sequence[Commitment]) -> list[Commitment]:
    """Return the commitment that counts in each stretch of time, shortened to that stretch."""
    edges_s = sorted({edge_s for commitment in commitments for edge_s in commitment[:2]})
    places, during = {edge_s: place for place, edge_s in enumerate(edges_s)}, defaultdict(list)
    for commitment in commitments:
        for place in range(places[commitment.start_s], places[commitment.end_s]):
            during[place].append(commitment)
    return [settle(during[p])._replace(start_s=edges_s[p], end_s=edges_s[p + 1]) for p in sorted(during)]


def targets(commitments: Iterable[Commitment], grid: TimeGrid, *, promised: bool = True) -> list[Target]:
    """Convert commitments to the planner's targets.

    Where one period holds several, the first sets the direction, and the furthest in that direction counts. `promised`
    is False for a request that is still being evaluated.
    """
    by_period: dict[int, Target] = {}
    for commitment in commitments:
        for t in grid.shares(commitment.start_s, commitment.end_s):
            known, sign = by_period.get(t), math.copysign(1, commitment.up_kw)
            if known is None or (
                known.direction == commitment.direction and sign * (known.grid_kw - commitment.target_kw) > 0
            ):
                by_period[t] = Target(
                    period=t,
                    direction=commitment.direction,
                    grid_kw=max(-LARGEST, min(commitment.target_kw, LARGEST)),
                    promised=promised,
                )
    return list(by_period.values())


def planned_kw(plan: Plan, start_s: float, end_s: float) -> float:
    """Return a plan's mean grid power over a span of time."""
    weights = {t: share * plan.grid.hours[t] for t, share in plan.grid.shares(start_s, end_s).items()}
    return sum(plan.grid_kw[t] * weight for t, weight in weights.items()) / sum(weights.values())


def _check_block(block: AskedBlock, place: int, grid: TimeGrid) -> None:
    """Raise Refusal unless a request's block lies within the plan and on the edges of its periods."""
    if block.start.timestamp() < grid.edges_s[0] - _LATE_S or block.end.timestamp() > grid.edges_s[-1]:
        span = " and ".join(grid.local(grid.edges_s[t]).isoformat() for t in (0, -1))
        raise Refusal(f"blocks[{place}]: must lie between {span}")
    if any(grid.local(moment.timestamp()).minute % grid.step_minutes for moment in (block.start, block.end)):
        raise Refusal(f"blocks[{place}]: this site plans in steps of {grid.step_minutes} minutes, so use those")


def _most_unserved_kwh(base: Problem, base_plan: Plan) -> tuple[float, float]:
    """Return the energy that certain and uncertain cars may miss under a request: hardly more than without it."""
    risked_kwh = sum(s.energy_kwh for s in base.sessions if s.uncertainty)
    risked_kwh += sum(kw * h for a in base.arrivals for kw, h in zip(a.at_once_kw, base.grid.hours, strict=True))
    certain_kwh, uncertain_kwh = base_plan.unserved_kwh
    return certain_kwh + 1e-3, uncertain_kwh + 1e-3 + _RISKED_SHARE * risked_kwh


class RequestEvaluation:
    """Evaluates one request against the present plan and the standing commitments.

    The caller solves `problem` and passes the resulting plan to `answer`. The constructor raises Refusal for a block
    that does not fit the plan's periods.
    """

    def __init__(
        self,
        request: FlexibilityRequest,
        sender: str,
        role: Role,
        standing: Sequence[Commitment],
        base: Problem,
        base_plan: Plan,
    ) -> None:
        self._request, self._base_plan, grid = request, base_plan, base.grid
        # Simultaneous requests share the baseline that the first of them fixed.
        fixed_kw = {c.start_s: c.baseline_kw for c in reversed(standing) if c.end_s - c.start_s == QUARTER_S}
        self._asked: list[Commitment] = []
        for place, block in enumerate(request.blocks):
            _check_block(block, place, grid)
            up_kw = block.up_kw or -(block.down_kw or 0)
            for start_s in range(int(block.start.timestamp()), int(block.end.timestamp()), QUARTER_S):
                end_s = start_s + QUARTER_S
                baseline_kw = fixed_kw.get(start_s, round(planned_kw(base_plan, start_s, end_s), 3))
                self._asked.append(
                    Commitment(start_s, end_s, baseline_kw, up_kw, role, sender, request.id, grid.edges_s[0])
                )
        self._asked.sort()
        winners = settled([*standing, *self._asked])
        self._directions = {c.start_s: c.direction for c in winners}
        # An earlier commitment stands, unless it has just been overruled.
        kept = [c for c in settled(standing) if self._directions[c.start_s] == c.direction]
        requested = [c for c in self._asked if self._directions[c.start_s] == c.direction]
        terms = {
            "targets": targets(kept, grid) + targets(requested, grid, promised=False),
            "most_unserved_kwh": _most_unserved_kwh(base, base_plan),
        }
        self.problem = base.replaced(obligations=base.obligations.model_copy(update=terms))

    def answer(self, plan: Plan) -> tuple[dict[str, Any], list[Commitment]]:
        """Return the sender's answer and the commitments that go with it, given the plan that solves `problem`."""
        periods: list[dict[str, Any]] = []
        commitments = []
        for asked in self._asked:
            sign, asked_kw = math.copysign(1, asked.up_kw), abs(asked.up_kw)
            overruled = self._directions[asked.start_s] != asked.direction
            moved_kw = sign * (asked.baseline_kw - planned_kw(plan, asked.start_s, asked.end_s))
            available_kw = 0.0 if overruled else min(asked_kw, max(0, math.floor(100 * moved_kw + 0.2)) / 100)
            available_kw = asked_kw if available_kw and moved_kw > asked_kw - 0.002 else available_kw
            if available_kw:
                commitments.append(asked._replace(up_kw=sign * available_kw))
            periods.append(
                {
                    "start": datetime.fromtimestamp(asked.start_s, plan.grid.zone).isoformat(),
                    "direction": asked.direction,
                    "baseline_kw": asked.baseline_kw,
                    "requested_kw": asked_kw,
                    "available_kw": available_kw,
                    "overruled": overruled,
                }
            )
        requested_kwh, available_kwh = (sum(p[key] for p in periods) / 4 for key in ("requested_kw", "available_kw"))
        status = "accepted" if available_kwh == requested_kwh else "partly_accepted" if commitments else "declined"
        answer = {
            "id": self._request.id,
            "status": "quoted" if self._request.quote_only else status,
            "requested_kwh": round(requested_kwh, 3),
            "available_kwh": round(available_kwh, 3),
            "cost": round(max(0.0, plan.objective - self._base_plan.objective), 4) if commitments else 0.0,
            "periods": periods,
        }
        return answer, [] if self._request.quote_only else commitments
