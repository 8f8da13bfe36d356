"""Passes a device's readings on to the control step, and its energy counters to the ledger."""

from gateway.control.state import DeviceState, Timed
from gateway.ledger.database import LedgerConnection
from gateway.ledger.energy import book_reading
from gateway.runtime.context import Context
from protocols.readings import Reading

_UNCHANGED_S = 60  # a counter at rest is booked this often
_HOURLY_DELAY_S = 120  # an hourly value that arrives this soon after the hour was read on the hour
_HOURLY_GAP_S = 1800  # values that are further apart than this are hourly ones
_UNSEEN_S = 14 * 86400  # the longest that the box is assumed to have been off without knowing it


class Recorder:
    """Takes the readings of a meter, inverter or heater into its live state and the ledger."""

    def __init__(self, context: Context, name: str, stale_s: float, rated_kw: float) -> None:
        self._context, self._name, self._rated_kw = context, name, rated_kw
        self.state = DeviceState(stale_s)
        self._booked: tuple[float, Reading] | None = None
        self._unbooked: tuple[float, Reading] | None = None
        self._counted_s = 0.0
        self._seen: set[str] = set()

    def take(self, reading: Reading, *, hourly: bool = False) -> None:
        """Record a reading. `hourly` says that the device updates its counters only once an hour."""
        now_s, state = self._context.clock.now(), self.state
        for key in ("power_kw", "soc", "temperature_c", "on"):
            if (value := getattr(reading, key)) is not None:
                setattr(state, key, Timed(float(value), now_s))
        if reading.power_kw is not None:
            wrong = abs(reading.power_kw) > 3 * self._rated_kw
            text = "its power is far above its rating: is it in W, where the profile expects kW?"
            self._context.event_log.alarm(self._name, "scale", text if wrong else None)
        for phase, current_a in enumerate(reading.current_a):
            if current_a is not None:
                state.current_a[phase] = Timed(current_a, now_s)
        counters = Reading(import_kwh=reading.import_kwh, export_kwh=reading.export_kwh)
        if counters != Reading():
            self._take_counters(counters, now_s, hourly)

    def _take_counters(self, counters: Reading, now_s: float, hourly: bool) -> None:
        silent_s, self._counted_s = abs(now_s - self._counted_s), now_s
        # A reader that repeats the last hourly value in between does not show that the counter is at rest.
        if hourly and self._booked and self._booked[1] == counters and silent_s < _HOURLY_GAP_S:
            return
        # Some meters send their counters once an hour, a few seconds after the hour that they were read at.
        if hourly and now_s % 3600 < _HOURLY_DELAY_S and (not self._booked or now_s - self._booked[0] > _HOURLY_GAP_S):
            now_s -= now_s % 3600
        # A counter at rest is written once a minute, and for the last moment at which it was still at rest.
        if self._booked and self._booked[1] == counters and abs(now_s - self._booked[0]) < _UNCHANGED_S:
            self._unbooked = now_s, counters
            return
        if self._unbooked and self._unbooked[1] != counters:
            self._book(*self._unbooked)
        self._booked, self._unbooked = (now_s, counters), None
        self._book(now_s, counters)

    def _book(self, time_s: float, counters: Reading) -> None:
        # After a boot with no right time, the counters may have run for days that our clock knows nothing of.
        fresh = {key for key, kwh in counters._asdict().items() if isinstance(kwh, float | int)} - self._seen
        spare_s, self._seen = _UNSEEN_S * bool(fresh and self._context.clock.may_be_behind), self._seen | fresh

        def change(db: LedgerConnection) -> None:
            for remark in book_reading(db, self._name, time_s, counters, self._rated_kw, spare_s):
                self._context.event_log.fault(self._name, "counter", remark)

        self._context.store.commit_lazily(change)
