"""Tells a charger whose clock is wrong from one that is replaying old messages."""

from dataclasses import dataclass

from protocols.charging import Stamp

_RIGHT_S = 45  # profiles start 60 s in the past, which covers this much
_PROMPT_S = 5
_PROOF_S = 8


@dataclass
class ChargerClock:
    """What is known of a charger's clock, from the timestamps of its samples."""

    doubtful: bool = False
    behind_s: float = 0.0  # our own last jump, until the charger is seen to have made it
    _lag_s: float = 0.0
    _lag_since_s: float = 0.0
    _presumed: bool = False

    @classmethod
    def after(cls, jumped_s: float) -> "ChargerClock":
        """Return the state after a jump of our own clock. The charger has its time from us, so it is presumed wrong."""
        return cls(doubtful=bool(jumped_s), behind_s=jumped_s, _presumed=bool(jumped_s))

    def forgive(self) -> None:
        """Drop the doubt, because its cause may have gone. The next sample will tell."""
        self.doubtful = False

    def confirm(self, stamp: Stamp, now_s: float) -> None:
        """Take a timestamp that can prove the clock right but not wrong, as a status may be old."""
        if stamp.claimed_s is not None and abs(now_s - stamp.claimed_s) <= _PROMPT_S:
            self.doubtful = False

    def was_told(self) -> None:
        """Note that the charger has been sent the time, which ends a doubt that was only presumed."""
        self.doubtful, self._presumed = self.doubtful and not self._presumed, False

    def live_at(self, stamp: Stamp, now_s: float) -> float | None:
        """Return when a sample was taken by our clock, or None if it is history. Judge the clock by it."""
        if stamp.claimed_s is None:
            return now_s
        lag_s = now_s - stamp.claimed_s
        if abs(lag_s - self._lag_s) > _PROMPT_S:
            self._lag_s, self._lag_since_s = lag_s, now_s
        # A replay catches up. A wrong clock stays the same distance behind.
        steady = now_s - self._lag_since_s >= _PROOF_S
        if abs(lag_s) <= _RIGHT_S:
            self.doubtful, self.behind_s = False, 0.0
            return now_s if steady or lag_s <= _PROMPT_S else stamp.claimed_s
        if steady or stamp.corrected or lag_s < 0:
            self.doubtful = True
            return now_s
        return None
