"""The state machine of a connector's limit: every state against every event, and any run against a model charger."""

import math
from typing import get_args

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.control import connector_limit as machine
from gateway.control.connector_limit import ConnectorLimit, LimitEvent, LimitRequest, LimitState, LimitTerms

MAX_A, FALLBACK_A = 32, 6
TERMS = LimitTerms(FALLBACK_A, FALLBACK_A, valid_s=300, renew_s=120)


def after(*events, limit=None, now_s=0):
    limit = limit or ConnectorLimit()
    for event in events:
        limit = limit.on(event, now_s)
    return limit


def sending(limit_a, allowed_a):
    return machine.Wanted(limit_a, allowed_a), machine.Sent(TERMS.request(limit_a), TERMS, allowed_a)


# From ACTIVE at 16 A, the last three have tried a reduction to 10 A.
ACTIVE = after(*sending(16, 6), machine.Accepted())
STATES = {
    "UNKNOWN": after(machine.Wanted(16, 6), machine.Restarted(MAX_A, 360)),
    "FALLBACK": after(machine.Wanted(6, 6)),
    "ACTIVE": ACTIVE,
    "PENDING": after(*sending(10, 16), limit=ACTIVE),
    "UNCONFIRMED": after(*sending(10, 16), machine.Unanswered(), limit=ACTIVE),
    "REJECTED": after(*sending(10, 16), machine.Refused(), limit=ACTIVE),
}
EVENTS = {
    "SessionChanged": machine.SessionChanged(),
    "Restarted": machine.Restarted(MAX_A),
    "Wanted": machine.Wanted(8, 16),
    "Sent": machine.Sent(TERMS.request(20), TERMS, 16),
    "Accepted": machine.Accepted(),
    "Refused": machine.Refused(),
    "Unanswered": machine.Unanswered(),
    "Disconnected": machine.Disconnected(),
    "Outdated": machine.Outdated(),
    "Disproved": machine.Disproved(resend_s=1, shown_a=25),
    "Verified": machine.Verified(),
}
# Each cell: the next state's first five letters, the worst case in A, and the limit to send in that second, if any.
TABLE = """
                UNKNOWN      FALLBACK    ACTIVE       PENDING      UNCONFIRMED  REJECTED
SessionChanged  FALLB/6/-    FALLB/6/-   FALLB/6/-    FALLB/6/-    FALLB/6/-    FALLB/6/-
Restarted       UNKNO/32/16  UNKNO/32/6  UNKNO/32/16  UNKNO/32/10  UNKNO/32/10  UNKNO/32/10
Wanted          UNKNO/32/8   FALLB/6/8   ACTIV/16/8   PENDI/16/-   UNCON/16/-   REJEC/16/-
Sent            PENDI/32/-   PENDI/20/-  PENDI/20/-   PENDI/20/-   PENDI/20/-   PENDI/20/-
Accepted        UNKNO/32/16  FALLB/6/-   ACTIV/16/-   ACTIV/10/-   UNCON/16/-   REJEC/16/-
Refused         UNKNO/32/16  FALLB/6/-   ACTIV/16/-   REJEC/16/-   UNCON/16/-   REJEC/16/-
Unanswered      UNKNO/32/16  FALLB/6/-   ACTIV/16/-   UNCON/16/-   UNCON/16/-   REJEC/16/-
Disconnected    UNKNO/32/16  FALLB/6/-   ACTIV/16/-   UNCON/16/10  UNCON/16/10  REJEC/16/10
Outdated        UNKNO/32/16  FALLB/6/6   ACTIV/16/16  PENDI/16/-   UNCON/16/-   REJEC/16/-
Disproved       UNKNO/32/16  UNCON/25/6  UNCON/25/16  PENDI/25/-   UNCON/25/-   UNCON/25/-
Verified        UNKNO/32/16  FALLB/6/-   ACTIV/16/-   PENDI/16/-   UNCON/16/-   REJEC/16/-
"""
HEADER, *ROWS = (line.split() for line in TABLE.strip().splitlines())
CELLS = [(state, row[0], cell) for row in ROWS for state, cell in zip(HEADER, row[1:], strict=True)]


def test_the_table_has_every_state_and_every_event():
    assert set(HEADER) == set(LimitState.__members__) == {limit.state.name for limit in STATES.values()}
    assert {row[0] for row in ROWS} == {event.__name__ for event in get_args(LimitEvent)}


@pytest.mark.parametrize(("state", "event", "expected"), CELLS)
def test_each_state_against_each_event(state, event, expected):
    limit = STATES[state].on(EVENTS[event], 1)
    request = limit.next_request(1, TERMS)
    assert f"{limit.state.name[:5]}/{limit.worst_case(1, FALLBACK_A)}/{request.limit_a if request else '-'}" == expected


@pytest.mark.parametrize("state", ["UNKNOWN", "ACTIVE", "UNCONFIRMED", "REJECTED"])
def test_every_limit_expires_onto_the_fallback_limit_and_is_then_sent_again(state):
    limit = STATES[state]
    assert limit.worst_case(359, FALLBACK_A) >= 16 and limit.worst_case(360, FALLBACK_A) == FALLBACK_A
    expired = limit.on(machine.Verified(), 360)
    assert expired.state is LimitState.FALLBACK and expired.next_request(360, TERMS)


def test_a_failed_reduction_is_retried_ever_later_and_a_refused_increase_blocks_no_reduction():
    assert [bool(STATES["REJECTED"].next_request(now_s, TERMS)) for now_s in (1.9, 2)] == [False, True]
    twice = after(*sending(10, 16), machine.Refused(), limit=STATES["REJECTED"], now_s=2)
    assert twice.refusing and [bool(twice.next_request(now_s, TERMS)) for now_s in (5.9, 6)] == [False, True]
    refused = after(*sending(20, 16), machine.Refused(), limit=ACTIVE)
    assert not refused.refusing and refused.next_request(1, TERMS) is None and refused.next_request(120, TERMS)
    assert refused.on(machine.Wanted(8, 16), 1).next_request(1, TERMS) == LimitRequest(8, 300)


def test_what_is_sent_for_each_limit():
    assert [TERMS.request(amps) for amps in (16, 6, 0)] == [(16, 300, False), (6, None, False), (0, 600, False)]
    doubted = TERMS._replace(clock_trusted=False)
    assert [doubted.request(amps) for amps in (16, 0)] == [(6, None, False), (0, None, False)]


def test_a_limit_on_one_phase_always_expires():
    assert [TERMS.request(amps, one_phase=True) for amps in (16, 6)] == [(16, 300, True), (6, 600, True)]
    assert TERMS._replace(clock_trusted=False).request(16, one_phase=True) == (6, 600, True)
    assert TERMS._replace(stopping=True).request(6, one_phase=True) == (6, 30, True)


def test_a_switch_of_phases_is_sent_even_at_the_same_current_and_outlasts_a_boot():
    wanted, request = after(machine.Wanted(6, 6, one_phase=True)), LimitRequest(6, 600, one_phase=True)
    assert wanted.next_request(0, TERMS) == request
    granted = after(machine.Sent(request, TERMS, 6), machine.Accepted(), limit=wanted)
    assert [granted.next_request(now_s, TERMS) for now_s in (119, 120)] == [None, request]
    assert granted.on(machine.Wanted(6, 6), 1).next_request(1, TERMS) == LimitRequest(6, None)
    assert granted.on(machine.Restarted(MAX_A), 1).next_request(1, TERMS) == request


def test_a_refused_switch_pauses_the_car_until_the_next_try():
    request = LimitRequest(6, 600, one_phase=True)
    refused = after(machine.Wanted(6, 6, one_phase=True), machine.Sent(request, TERMS, 6), machine.Refused())
    assert [refused.next_request(now_s, TERMS) for now_s in (0, 2)] == [LimitRequest(0, 600), request]


ACTIONS = st.tuples(
    st.sampled_from(["want", "send", "send", "accept", "accept", "refuse", "drop", "time out", "boot", "outdate"]),
    st.sampled_from([0, 6, 10, 16, 32]),
    st.booleans(),
    st.sampled_from([0, 1, 1, 30, 200]),
)


@settings(max_examples=400)
@given(st.lists(ACTIONS, max_size=40))
def test_a_charger_never_allows_more_than_the_worst_case(actions):
    """The model charger may or may not apply an unanswered limit, and its clock is 45 s slow."""
    limit, now_s, held, flying = ConnectorLimit(), 0, (FALLBACK_A, math.inf), None
    for action, amps, applied, seconds in actions:
        now_s += 0 if flying else seconds
        allowed_a = limit.worst_case(now_s, FALLBACK_A)
        if action == "want":
            limit = limit.on(machine.Wanted(amps, allowed_a), now_s)
        elif action == "send" and (request := limit.next_request(now_s, TERMS)):
            limit, flying = limit.on(machine.Sent(request, TERMS, allowed_a), now_s), request
        elif action == "outdate":
            limit = limit.on(machine.Outdated(), now_s)
        elif action == "boot":
            limit, held, flying = (
                limit.on(machine.Restarted(MAX_A), now_s),
                (MAX_A, math.inf) if applied else held,
                None,
            )
        elif flying and action != "send":
            if action == "accept" or (applied and action != "refuse"):
                held = flying.limit_a, now_s + (flying.expires_after_s or math.inf) + 45
            replies = {"accept": machine.Accepted, "refuse": machine.Refused, "drop": machine.Disconnected}
            limit, flying = limit.on(replies.get(action, machine.Unanswered)(), now_s), None
        for later_s in (now_s, now_s + 344, now_s + 700):
            true_a = held[0] if later_s < held[1] else FALLBACK_A
            assert max(true_a, flying.limit_a if flying else 0) <= limit.worst_case(later_s, FALLBACK_A)
