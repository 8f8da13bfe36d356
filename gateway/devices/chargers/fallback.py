"""Installs a charger's fallback limit, and tries other ways until one is accepted and is seen to be in force."""

import math
from collections.abc import Callable
from enum import StrEnum
from typing import NamedTuple

from pydantic import NonNegativeInt, TypeAdapter

from gateway.base.logs import log, log_decision
from gateway.control.layout import ChargerLayout
from gateway.devices.chargers.caller import Caller
from gateway.devices.chargers.foreign_profiles import CLEARING
from gateway.devices.chargers.setup import Setup
from gateway.devices.chargers.units import in_unit
from gateway.runtime.stored import restored
from protocols.charging import ClearProfiles, CommandReply, CommandStatus, ProfileForm, SetFallback
from protocols.retry import Backoff

_PATIENCE = 3  # how often a way that has worked before is refused, before others are tried
_DISPROVED_S = 3600  # the wait after every way has been accepted and disproved, which costs many writes
_STATION_S = 30 * 86400  # for how long a charger keeps its station maximum after the last car without a transaction


class Attempt(StrEnum):
    """The ways to install a fallback limit, in the order in which they are tried. The values are stored."""

    USUAL = "usual"
    AGAIN = "again"  # the same, with foreign profiles cleared meanwhile
    EACH_CONNECTOR = "each_connector"
    TOP_LEVEL = "top_level"
    OTHER_KIND = "other_kind"
    CLEARED = "cleared"  # after clearing all default profiles, which also makes room in a full memory
    STATION = "station"  # as the station's maximum


class _Way(NamedTuple):
    """How a charger's fallback limit was installed. It is stored as a JSON list: a field may be added at the end."""

    attempt: Attempt = Attempt.USUAL
    own_profiles: bool = False  # its connectors have profiles of their own, which must be kept up to date
    by_station: bool = False
    station_until_s: float = 0
    watts: bool = False  # it takes watts, although it does not say so
    station_stacks: bool = True  # it takes a second station maximum, one level up


_STORED_LIMIT: TypeAdapter[int] = TypeAdapter(NonNegativeInt)
_STORED_WAY = TypeAdapter(_Way)


class FallbackLimit:
    """One charger's fallback limit: the wanted value, the value that the charger holds, and the way to write it.

    It is a default profile. Where that does not bind, as for a car without a transaction, it is the station's maximum
    too, and `by_station` is set. Every other limit must then also be sent as the station's maximum.
    """

    def __init__(self, caller: Caller, setup: Setup, layout: ChargerLayout, changed: Callable[[], None]) -> None:
        """`changed` is called whenever `installed_a` changes."""
        self._caller, self._setup, self.layout, name = caller, setup, layout, layout.spec.id
        self._changed = changed
        self.wanted_a = 0
        self.installed_a = restored(caller.context.store, f"floor/{name}", _STORED_LIMIT)
        self._logged_a = self.installed_a  # clearing profiles installs the same limit again, which is no news
        self._stored = restored(caller.context.store, f"profiles/{name}", _STORED_WAY) or _Way()
        self.attempt, self._own_profiles, self.by_station, self._station_until_s = self._stored[:4]
        self._watts, self._stacks = self._stored[4:]
        self._worked = None if self.installed_a is None else self.attempt  # accepted, and not disproved since
        self._refusals = self._high_samples = 0
        self._may_clear = True
        self.failure: str | None = None  # why no way has worked
        self.was_disproved = False  # a schedule has contradicted it, so that acceptance alone does not end the failure
        self._sent: tuple[object, ...] | None = None
        self._retry_s, self._backoff = -math.inf, Backoff(first_s=5, longest_s=3600)
        self._skipped: list[str] = []  # the topics of connectors whose own profiles are out of date

    @property
    def each_connector(self) -> bool:
        """Whether each connector gets a profile too. Some chargers apply the one for all to the first only."""
        return self._own_profiles or self.layout.spec.connectors > 1

    def is_free_vend(self, now_s: float) -> bool:
        return now_s < self._station_until_s

    def is_unlimited(self, now_s: float) -> bool:
        """Return whether a car could draw its full current without the gateway, although all has been tried."""
        return self.failure is not None or (self.is_free_vend(now_s) and not self.by_station and self._sent is not None)

    def limit_form(self) -> ProfileForm:
        """Return the form of a transaction's limit. It has the unit that the charger has been seen to take."""
        form = self._setup.form()
        return form._replace(unit="W") if self._watts and not self._setup.stated_unit else form

    def form(self) -> ProfileForm:
        """Return the form of the default profile."""
        form = self.limit_form()
        if self.attempt is Attempt.TOP_LEVEL:
            return form._replace(stack_level=max(form.stack_level, self._setup.max_stack_level or 0))
        return form._replace(relative=not form.relative) if self.attempt is Attempt.OTHER_KIND else form

    def station_form(self, *, expiring: bool) -> ProfileForm:
        """Return the form of a station maximum.

        An expiring one lies a level above the permanent one, which then remains if a power cut resets the clock. On a
        charger with one level it replaces that, and its second period takes over.
        """
        form, highest = self.limit_form(), self._setup.max_stack_level
        has_level = self._stacks and (highest is None or highest > form.stack_level)
        stacks = expiring and (has_level or not form.two_periods)
        return form._replace(relative=False, stack_level=form.stack_level + stacks)

    def _wanted(self, now_s: float) -> tuple[object, ...]:
        form, station = self.form(), self.attempt is Attempt.STATION or self.is_free_vend(now_s)
        return in_unit(self.layout, form.unit, self.wanted_a), form, self.layout.spec.connectors, station

    def is_due(self, now_s: float) -> bool:
        if now_s < self._retry_s:
            return False
        return self._sent != self._wanted(now_s) or any(self._caller.may_ask(topic, now_s) for topic in self._skipped)

    def send_again(self) -> None:
        self._sent, self._retry_s = None, -math.inf

    def forget(self) -> None:
        """Note that the charger may have lost its fallback limit."""
        self._set_installed(None)
        self.send_again()

    def saw_car_without_transaction(self, now_s: float) -> None:
        if self._station_until_s < now_s + _STATION_S - 86400:
            self._station_until_s = now_s + _STATION_S
            self._remember()

    def saw_late_transaction(self) -> None:
        """Note that a car which seemed to have no transaction has got one after all."""
        self._station_until_s = 0
        self._remember()

    def stop_stacking(self) -> bool:
        """Put the expiring station maximum at the permanent one's level. Return whether that changes anything."""
        before, self._stacks = self.station_form(expiring=True), False
        self._remember()
        return before != self.station_form(expiring=True)

    def outrank_others(self) -> None:
        """Move to the top stack level, because foreign profiles below it cannot be cleared."""
        if self.attempt in (Attempt.USUAL, Attempt.AGAIN) and self._applies(Attempt.TOP_LEVEL):
            self.attempt = Attempt.TOP_LEVEL

    def saw_high_sample(self) -> None:
        """Note that a car on the default profile drew more. Other forms could not be checked, so none is tried."""
        self._high_samples += 1
        if self._high_samples >= 2:
            self.attempt = Attempt.STATION

    def disproved(self, cause: str) -> None:
        """Note that a schedule shows the accepted fallback limit not to be in force, and go on to the next way."""
        self.was_disproved, self._worked = True, None
        self._try_next(cause)

    def verified(self) -> None:
        self.failure, self.was_disproved = None, False
        self._backoff.succeeded()

    def start_over(self) -> None:
        """Return to the usual way, because the evidence against it was false."""
        self.attempt = Attempt.USUAL
        self.verified()
        self.send_again()

    def _refused(self, cause: str) -> None:
        """Choose what to send after a refusal, in which the charger may also have forgotten what it had."""
        self.forget()
        if not self._setup.asked:  # its capabilities may show what is wrong
            self._retry_s = math.inf
        elif self._worked and self._worked is not self.attempt:
            self.attempt, self._high_samples = self._worked, 0
        elif self._worked and self._refusals < _PATIENCE:  # it may only be busy, as after a boot
            self.failure = cause if self._refusals else self.failure
            self._refusals += 1
            self._retry_s = self._caller.context.clock.now() + Backoff(4, 60, self._refusals).wait_s
        else:
            self._worked = None
            self._watts = self._setup.stated_unit is None and not self._watts  # each way is tried in both units
            if not self._watts:
                self._try_next(cause)

    def _try_next(self, cause: str) -> None:
        self.forget()
        later = list(Attempt)[list(Attempt).index(self.attempt) + 1 :]
        self.attempt = next((attempt for attempt in later if self._applies(attempt)), Attempt.USUAL)
        self._own_profiles |= self.attempt is Attempt.EACH_CONNECTOR
        if self.attempt is Attempt.USUAL:
            wait_s = max(self._backoff.failed(), _DISPROVED_S * self.was_disproved)
            self.failure, self._retry_s = cause, self._caller.context.clock.now() + wait_s

    def _applies(self, attempt: Attempt) -> bool:
        setup = self._setup
        # A charger that refuses everything for a while must not lose a default profile that works.
        may_clear = self._may_clear and (self.was_disproved or not self._refusals)
        return {
            Attempt.EACH_CONNECTOR: not self.each_connector,
            Attempt.TOP_LEVEL: (setup.max_stack_level or 0) > setup.spec.ocpp.stack_level,
            Attempt.CLEARED: may_clear and setup.spec.ocpp.clear_profiles and not self._caller.has_failed(CLEARING),
        }.get(attempt, True)

    async def send(self) -> bool:
        """Send the profiles. Return whether the charger now holds the fallback limit, by its own word."""
        clock, fallback_a, before_a = self._caller.context.clock, self.wanted_a, self.installed_a
        wanted = self._wanted(clock.now())
        if before_a is not None and fallback_a > before_a:
            self._set_installed(fallback_a)  # it may take effect even if no answer comes
        reply = await self._send_defaults(fallback_a)
        station = await self._send_station(fallback_a, wanted=bool(wanted[-1]))
        if self.attempt is Attempt.STATION and station:
            reply = station
        if not reply.answered or (station and not station.answered):
            self._retry_s = clock.now() + min(300, self._backoff.failed())
            self.failure = self.failure or (None if self.installed_a is not None else reply.detail)
            return False
        if not reply.accepted:  # it may also have forgotten the one that it had
            self._refused(reply.detail)
            return False
        self._sent, self._worked, self._refusals = wanted, self.attempt, 0
        self._set_installed(max(fallback_a, self.installed_a or 0) if self._skipped else fallback_a)
        self._remember()
        if fallback_a != self._logged_a and (before_a is not None or not self.failure):
            was, self._logged_a = None if self._logged_a is None else f"floor {self._logged_a} A", fallback_a
            log_decision(self._caller.name, was, f"floor {fallback_a} A", "what it falls back to without the gateway")
        return True

    async def _send_defaults(self, fallback_a: int) -> CommandReply:
        """Send the default profiles, and return the reply that stands for all.

        The one for the whole charger comes last, since some chargers keep only one profile for each stack level.
        """
        caller, form, replies = self._caller, self.form(), []
        limit, connectors = in_unit(self.layout, form.unit, fallback_a), self.layout.spec.connectors
        if self.attempt is Attempt.CLEARED and self._may_clear:
            self._may_clear = False
            await caller.ask(CLEARING, ClearProfiles("default"))
        topics = {f"a default profile for connector {n}": n for n in range(1, connectors + 1) if self.each_connector}
        for topic, evse in topics.items():
            if caller.may_ask(topic, caller.context.clock.now()):
                replies.append(await caller.ask(topic, SetFallback("default", evse, limit, form), patient=True))
        self._skipped = [topic for topic in topics if caller.has_failed(topic)]
        whole = await caller.call(SetFallback("default", 0, limit, form))
        each_has_one = len(replies) == connectors and all(reply.accepted for reply in replies)
        return replies[0] if each_has_one and whole.status is CommandStatus.REJECTED else whole

    async def _send_station(self, fallback_a: int, *, wanted: bool) -> CommandReply | None:
        """Install the station's permanent maximum, or remove it if it is no longer needed."""
        caller, form = self._caller, self.station_form(expiring=False)
        if not wanted:
            if self.by_station and (await caller.call(ClearProfiles("station"))).status is not CommandStatus.UNKNOWN:
                self.by_station = False
            return None
        outlets = self.layout.spec.connectors
        limit = in_unit(self.layout, form.unit, fallback_a * outlets, outlets=outlets)
        reply = await caller.call(SetFallback("station", 0, limit, form))
        if reply.accepted and not self.by_station:
            log.warning("%s: default profiles do not bind its cars, so its station maximum is used too", caller.name)
        self.by_station = reply.accepted or (self.by_station and not reply.answered)
        return reply

    def _set_installed(self, fallback_a: int | None) -> None:
        if fallback_a != self.installed_a:
            self.installed_a = fallback_a
            self._caller.context.store.remember(f"floor/{self._caller.name}", fallback_a)
            self._changed()

    def _remember(self) -> None:
        """Store the way that has worked, since later profiles must replace those that it has left."""
        if (
            way := _Way(
                self.attempt, self._own_profiles, self.by_station, self._station_until_s, self._watts, self._stacks
            )
        ) != self._stored:
            self._stored = way
            self._caller.context.store.remember(f"profiles/{self._caller.name}", way)
