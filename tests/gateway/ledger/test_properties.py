"""Whatever order, repeats and glitches its messages come with, a charger's energy is booked once."""

import random
import sqlite3

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.ledger.counter import Counter, advance
from gateway.ledger.energy import split
from gateway.ledger.schema import MIGRATIONS
from gateway.ledger.sessions import ChargerBook
from protocols.charging import Sample, Stamp, TransactionEnded, TransactionStarted
from protocols.readings import Reading


def history(rng):
    """Transaction messages in their order, idle readings, and the true kWh of each session and in all."""
    time_s, register_kwh = 1.8e9, rng.choice([3.0, 8000.0])
    first_kwh, queue, idle, sessions_kwh = register_kwh, [], [(time_s, register_kwh)], []
    for number in range(rng.randint(1, 4)):
        time_s, register_kwh = time_s + rng.randint(1, 5000), register_kwh + rng.choice([0, 0.01])
        start_kwh, zero_kwh = register_kwh, rng.choice([0.0, 0.0, register_kwh])  # some count from zero
        queue.append(("start", number, time_s, register_kwh - zero_kwh))
        for _ in range(rng.randint(0, 8)):
            seconds = rng.randint(10, 1200)
            time_s, register_kwh = time_s + seconds, register_kwh + rng.uniform(0, 22) * seconds / 3600
            queue.append(("sample", number, time_s, rng.choice([register_kwh - zero_kwh] * 6 + [0.0, 4e6])))
            if rng.random() < 0.2:
                idle.append((time_s, register_kwh))
        time_s += rng.randint(1, 60)
        queue.append(("stop", number, time_s, register_kwh - zero_kwh))
        sessions_kwh.append(register_kwh - start_kwh)
        time_s += rng.randint(1, 600)
        idle.append((time_s, register_kwh))
    return queue, idle, sessions_kwh, register_kwh - first_kwh


@settings(max_examples=300)
@given(st.integers(0, 10**9))
def test_energy_is_never_negative_and_in_the_end_is_booked_once(seed):
    rng, db, book = random.Random(seed), sqlite3.connect(":memory:"), ChargerBook("CP", 1, 22)
    db.executescript("".join(MIGRATIONS))
    queue, idle, sessions_kwh, total_kwh = history(rng)
    ids, sent = {}, []
    queue.append(("idle", None, idle[-1][0] + 900, idle[-1][1]))  # one that waits for the last stop
    while queue or idle:
        # Idle readings are not queued, so they can overtake a whole session.
        if idle and (not queue or idle[0][0] < queue[0][2] or rng.random() < 0.1):
            kind, number, (time_s, kwh) = "idle", None, idle.pop(0)
        elif sent and rng.random() < 0.25:
            kind, number, time_s, kwh = rng.choice(sent)
        else:
            sent.append(queue.pop(0))
            kind, number, time_s, kwh = sent[-1]
        stamp = Stamp(time_s, time_s)
        if kind == "start":
            transaction_id = book.start(db, TransactionStarted(1, "TAG", kwh, stamp)).session.transaction_id
            assert ids.setdefault(number, transaction_id) == transaction_id
        elif kind == "stop":
            book.stop(db, TransactionEnded(ids[number], kwh, stamp, "Local", []))
        else:
            book.sample(db, 1, ids.get(number), Sample(stamp, Reading(import_kwh=kwh)))
        lowest, booked = db.execute("SELECT min(import_kwh - idle_kwh), total(import_kwh) FROM energy").fetchone()
        assert (lowest or 0) > -1e-6 and booked <= total_kwh + 1e-6
    query = "SELECT total_kwh FROM sessions JOIN counters ON name = 'session ' || id ORDER BY id"
    assert [kwh for (kwh,) in db.execute(query)] == pytest.approx(sessions_kwh, abs=1e-6)
    assert booked == pytest.approx(total_kwh, abs=1e-6)


@given(st.lists(st.tuples(st.floats(0, 4000), st.floats(0, 1e7) | st.floats(0, 30)), max_size=30))
def test_no_readings_make_a_total_fall_or_outrun_the_rating(readings):
    counter, time_s = Counter(0, 0, -10), 0
    for seconds, value_kwh in readings:
        time_s += seconds
        after = advance(counter, time_s, value_kwh, rated_kw=10).counter
        assert -1e-6 <= after.total_kwh - counter.total_kwh <= 15 * (time_s - counter.time_s + 3600) / 3600 + 0.21
        counter = after


@given(st.floats(1.7e9, 1.8e9), st.floats(0, 1e5))
def test_a_split_keeps_the_whole(from_s, seconds):
    shares = dict(split(from_s, from_s + seconds))
    assert sum(shares.values()) == pytest.approx(1) and all(start_s % 900 == 0 for start_s in shares)
