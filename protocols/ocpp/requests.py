"""Builds the requests that the central system sends to a charger."""

from dataclasses import dataclass
from typing import Literal

from ocpp.messages import MessageType, get_validator

from protocols.ocpp.frames import Payload
from protocols.ocpp.times import timestamp

_FALLBACK_ID = 1  # a chargingProfileId; a new profile replaces the one with the same id
_EXPIRING_ID = 100  # plus the connector's number
Triggered = Literal["MeterValues", "StatusNotification", "Heartbeat"]
_LONG_AGO_S = 1_577_836_800  # 2020, so that the fallback limit applies even if the charger's clock is far behind
_BACKDATE_S = 60  # so that a charger whose clock is a little slow applies a profile at once


@dataclass(frozen=True)
class OcppRequest:
    """A call to a charger. Creating one raises ValueError if its payload breaks the OCPP 1.6 schema."""

    action: str
    payload: Payload

    def __post_init__(self) -> None:
        for error in get_validator(MessageType.Call, self.action, "1.6").iter_errors(self.payload):
            raise ValueError(f"{self.action}: {'.'.join(map(str, error.path))} breaks the rule {error.validator}")


@dataclass(frozen=True)
class Dialect:
    """Builds charging profiles in the form that one charger accepts. Limits must already be in its `unit`."""

    unit: Literal["A", "W"]
    relative: bool  # whether profiles are of the kind Relative, not Absolute
    stack_level: int
    two_periods: bool  # whether a schedule may have a second period
    phases: int

    def fallback_profile(self, limit: int) -> OcppRequest:
        """Build the TxDefaultProfile, which applies to any session without an expiring limit and never expires."""
        profile = self._profile(_FALLBACK_ID, "TxDefaultProfile", [(0, limit)], _LONG_AGO_S)
        return OcppRequest("SetChargingProfile", {"connectorId": 0, "csChargingProfiles": profile})

    def expiring_profile(
        self,
        connector: int,
        transaction_id: str,
        started_s: float,
        now_s: float,
        limit: int,
        then: tuple[float, int] | None,
    ) -> OcppRequest:
        """Build the TxProfile that limits one transaction.

        `then` gives the limit's validity in seconds and the limit that follows, so that it expires inside the charger.
        A charger that takes only one period gets a profile that ends instead, and so returns to its fallback limit.
        Without `then`, the limit lasts for the whole transaction.
        """
        periods = [(0, limit)]
        # A relative schedule counts from the start of the transaction, however often it is sent.
        elapsed_s = max(0, int(now_s - started_s)) if self.relative else _BACKDATE_S
        if then and self.two_periods:
            periods.append((elapsed_s + int(then[0]), then[1]))
        profile = self._profile(_EXPIRING_ID + connector, "TxProfile", periods, now_s - _BACKDATE_S)
        profile["transactionId"] = int(transaction_id)
        if then and not self.two_periods:
            profile["chargingSchedule"]["duration"] = elapsed_s + int(then[0])
            profile["validTo"] = timestamp(now_s + then[0])
        return OcppRequest("SetChargingProfile", {"connectorId": connector, "csChargingProfiles": profile})

    def _profile(self, profile_id: int, purpose: str, periods: list[tuple[int, int]], from_s: float) -> Payload:
        schedule: Payload = {
            "chargingRateUnit": self.unit,
            "chargingSchedulePeriod": [
                {"startPeriod": start_s, "limit": limit, "numberPhases": self.phases} for start_s, limit in periods
            ],
        }
        if not self.relative:
            schedule["startSchedule"] = timestamp(from_s)
        return {
            "chargingProfileId": profile_id,
            "stackLevel": self.stack_level,
            "chargingProfilePurpose": purpose,
            "chargingProfileKind": "Relative" if self.relative else "Absolute",
            "chargingSchedule": schedule,
        }


def get_configuration() -> OcppRequest:
    # Ask for all keys, because a list of them could exceed the charger's GetConfigurationMaxKeys.
    return OcppRequest("GetConfiguration", {})


def change_configuration(key: str, value: str) -> OcppRequest:
    return OcppRequest("ChangeConfiguration", {"key": key, "value": value})


def clear_default_profiles() -> OcppRequest:
    return OcppRequest("ClearChargingProfile", {"chargingProfilePurpose": "TxDefaultProfile"})


def trigger(message: Triggered, connector: int | None = None) -> OcppRequest:
    payload: Payload = {"requestedMessage": message}
    return OcppRequest("TriggerMessage", payload | ({"connectorId": connector} if connector else {}))


def remote_start(connector: int, tag: str) -> OcppRequest:
    return OcppRequest("RemoteStartTransaction", {"connectorId": connector, "idTag": tag})


def remote_stop(transaction_id: str) -> OcppRequest:
    return OcppRequest("RemoteStopTransaction", {"transactionId": int(transaction_id)})


def unlock(connector: int) -> OcppRequest:
    return OcppRequest("UnlockConnector", {"connectorId": connector})


def reset(*, hard: bool) -> OcppRequest:
    return OcppRequest("Reset", {"type": "Hard" if hard else "Soft"})
