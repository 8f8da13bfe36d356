"""The pure control step and the floors, on random sites in random states."""

import copy
import math
import random

from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.control.connector_state import ConnectorState
from gateway.control.fallback import fallback_limits_a
from gateway.control.layout import Layout
from gateway.control.memory import ControlMemory
from gateway.control.state import CarTarget, DeviceState, Snapshot, Targets, Tier, Timed
from gateway.control.step import control_step
from gateway.sitefile.schema import SiteFile

PHASES = ["L1", "L2", "L3"]


def random_site(dice):
    def charger(n):
        phases = dice.choice([1, 3])
        keys = {
            "phases": phases,
            "max_kw": dice.choice([16, 32]) * 0.23 * phases,
            "wiring": dice.sample(PHASES, phases),
        }
        return keys | {"id": f"CP{n}", "connectors": dice.choice([1, 1, 2]), "circuit": dice.choice([None, "a", "b"])}

    return SiteFile.model_validate(
        {
            "site": {"fuse_a": dice.randint(25, 120), "reserve_a": dice.randint(0, 25)},
            "circuits": [{"id": "a", "fuse_a": dice.randint(5, 63)}, {"id": "b", "limit_kw": 1, "parent": "a"}],
            "chargers": [charger(n) for n in range(dice.randint(1, 9))],
            "meters": [{"id": "main", "role": "grid", "mqtt": {"topic": "t"}}],
        }
    )


def overloads(site, amps, building_a, limits_kw):
    """By how much each limit is passed, worked out without the layout."""
    over, by_id = {}, {charger.id: charger for charger in site.chargers}
    for node, circuits, fuse_a in (
        ("", (None, "a", "b"), site.site.fuse_a),
        ("a", "ab", site.circuits[0].fuse_a),
        ("b", "b", math.inf),
    ):
        behind = [(by_id[name], a) for (name, _), a in amps.items() if by_id[name].circuit in tuple(circuits)]
        others_a = building_a if node == "" else [0, 0, 0]
        for phase, other_a in zip(PHASES, others_a, strict=True):
            over[node, phase] = other_a + sum(a for c, a in behind if phase in c.wiring) - fuse_a
        over[node] = 0.23 * (sum(others_a) + sum(a * c.phases for c, a in behind)) - limits_kw.get(node, math.inf)
    return over


@settings(max_examples=150)
@given(st.integers(0, 10**9))
def test_floors_and_commands_fit_every_limit_on_every_phase(seed):
    dice = random.Random(seed)
    site = random_site(dice)
    layout, limits_kw, reserve_a = (
        Layout(site),
        {"": dice.uniform(18, 80), "b": dice.uniform(0, 30)},
        site.site.reserve_a,
    )
    fallbacks = fallback_limits_a(layout, limits_kw, 0)
    connectors = [
        ConnectorState((c.id, n + 1), session=dice.choice([1, 1, None]), reachable=True, fallback_a=fallbacks[c.id])
        for c in site.chargers
        for n in range(c.connectors)
    ]
    assert max(overloads(site, {o.key: o.fallback_a for o in connectors}, [reserve_a] * 3, limits_kw).values()) < 1e-5
    memory, meter, cars = ControlMemory(), DeviceState(stale_s=5), [o for o in connectors if o.session]
    for now_s in range(0, 300, 10):
        building_a = [dice.uniform(0, reserve_a) for _ in PHASES]
        drawn = {o.key: o.allowed_a(now_s, 0) for o in cars}
        for connector in cars:
            connector.current_a, connector.measured_s = (drawn[connector.key],) * 3, now_s
        if dice.random() < 0.8:
            over = overloads(site, drawn, building_a, limits_kw)
            meter.current_a = [Timed(over["", phase] + site.site.fuse_a, now_s) for phase in PHASES]
        targets = {
            o.key: CarTarget(dice.choice([0, 5, math.inf]), dice.choice([0, 4]), dice.choice(list(Tier))) for o in cars
        }
        arguments = Snapshot(now_s, limits_kw, 0, 0, connectors, {"main": meter}), Targets(targets), memory
        untouched = copy.deepcopy(arguments)
        commands, memory = control_step(layout, *arguments)
        assert arguments == untouched
        amps = {key: limit_a for key, (limit_a, _) in commands.cars.items()}
        assert all(limit_a == 0 or limit_a >= 6 for limit_a in amps.values())
        assert max(overloads(site, amps, building_a, limits_kw).values()) < 1e-5
        # Nor may raises add to an overload while cuts are still under way.
        during = overloads(site, {key: max(a, drawn[key]) for key, a in amps.items()}, building_a, limits_kw)
        before = overloads(site, drawn, building_a, limits_kw)
        assert all(during[key] < max(0, before[key]) + 1e-5 for key in during)
        for connector in cars:
            if amps[connector.key] != drawn[connector.key]:
                connector.grant(amps[connector.key], now_s)
