"""Reports each quarter-hour's energy to the grid operator: by group, by charger and by session."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

from pydantic import TypeAdapter
from typing_extensions import TypedDict

from gateway.ledger.database import LedgerConnection
from gateway.ledger.energy import SETTLE_S, load_counter
from gateway.ledger.energy_queries import quarter_import_kwh
from gateway.ledger.session_queries import sessions_ended
from gateway.ledger.state import get_state, put_state
from gateway.ledger.store import NotStored
from gateway.operators.capacity import groups
from gateway.operators.exchange import Exchange
from gateway.operators.metering import devices_of, quarters_kwh
from gateway.operators.outbox import new_message
from gateway.runtime.context import Context
from gateway.runtime.stored import restored
from optimizer.timegrid import QUARTER_S, quarter_start_s
from optimizer.wiring import CONNECTION
from protocols.oscp.messages import Json, energy

_CATCH_UP_S = 7 * 86400  # quarter-hours that are older than this are no longer reported


class _Progress(TypedDict):
    """How far the reports have got, and the running totals that they have sent."""

    until_s: float
    totals_kwh: dict[str, float]


_PROGRESS = TypeAdapter(_Progress)


class Measurements:
    """Queues the OSCP measurement messages after each quarter-hour, and catches up on those that were missed."""

    def __init__(self, context: Context, exchange: Exchange) -> None:
        self._context, self._exchange, site = context, exchange, context.site
        self._groups = {group_id: devices_of(site, node) for group_id, node in groups(site).items()}
        self._own_group = next(group_id for group_id, node in groups(site).items() if node == CONNECTION)

    async def run(self) -> None:
        clock, store = self._context.clock, self._context.store
        if restored(store, "oscp/measured", _PROGRESS) is None:
            store.remember("oscp/measured", {"until_s": quarter_start_s(clock.now()), "totals_kwh": {}})
        while True:
            await clock.wait(QUARTER_S - (clock.now() - SETTLE_S) % QUARTER_S)
            with suppress(NotStored), clock.busy():
                while await store.commit(partial(self._report_next, now_s=clock.now())):
                    self._exchange.outbox.wake()

    def _report_next(self, db: LedgerConnection, now_s: float) -> bool:
        """Queue the oldest quarter-hour that is due, and record that in the same commit.

        Return False if none is due.
        """
        stored, due_s = get_state(db, "oscp/measured") or {}, quarter_start_s(now_s - SETTLE_S)
        from_s = max(stored.get("until_s", due_s - QUARTER_S), due_s - _CATCH_UP_S)
        if from_s >= due_s:
            return False
        to_s, totals_kwh = from_s + QUARTER_S, defaultdict(float, stored.get("totals_kwh", {}))

        def measured(name: str, direction: str, kwh: float) -> Json:
            """Return an OSCP energy measurement: the running total if the grid operator wants that, or else this
            amount.
            """
            totals_kwh[f"{name}/{direction}"] += kwh
            if self._exchange.peer.terms.continuous:
                return energy(totals_kwh[f"{name}/{direction}"], direction, None, to_s)
            return energy(kwh, direction, from_s, to_s)

        for group_id, devices in self._groups.items():
            if kwh := quarters_kwh(db, devices, from_s, to_s).get(int(from_s)):
                values = [measured(f"group/{group_id}", *pair) for pair in zip(("IMPORT", "EXPORT"), kwh, strict=True)]
                body = {"group_id": group_id, "measurements": values}
                self._exchange.outbox.add(db, new_message("update_group_measurements", body))
        booked = ((c.id, quarter_import_kwh(db, c.id, from_s)) for c in self._context.site.chargers)
        assets = [(name, measured(name, "IMPORT", import_kwh)) for name, import_kwh in booked if import_kwh is not None]
        if assets := assets + list(self._sessions(db, from_s, to_s, latest=to_s == due_s)):
            values = [{"asset_id": a, "asset_category": "CHARGING", "energy_measurement": e} for a, e in assets]
            body = {"group_id": self._own_group, "measurements": values}
            self._exchange.outbox.add(db, new_message("update_asset_measurements", body))
        put_state(db, "oscp/measured", {"until_s": to_s, "totals_kwh": totals_kwh})
        return True

    def _sessions(
        self, db: LedgerConnection, from_s: float, to_s: float, *, latest: bool
    ) -> Iterator[tuple[str, Json]]:
        """Yield the asset id and the energy so far of each session that ended in a quarter-hour.

        With the `latest` quarter-hour, the sessions that ran on beyond it are included.
        """
        for session, charger, connector, start_s, stop_s in sessions_ended(db, from_s, to_s, or_later=latest):
            if start_s < to_s and (counter := load_counter(db, charger, f"session {session}")):
                so_far = energy(counter.total_kwh, "IMPORT", start_s, stop_s or counter.time_s)
                yield f"{charger}/{connector}/session/{session}", so_far
