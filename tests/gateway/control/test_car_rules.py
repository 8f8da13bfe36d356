"""Phase switching, imbalance and DC minimums in the pure control step, with cars that follow at once."""

import math

import pytest

from gateway.control.connector_state import ConnectorState
from gateway.control.fallback import fallback_limits_a
from gateway.control.layout import Layout
from gateway.control.memory import ControlMemory
from gateway.control.state import CarTarget, DeviceState, Snapshot, Targets, Timed
from gateway.control.step import control_step
from gateway.sitefile.schema import SiteFile
from tests.support.rig import GRID_METER

THREE = {"id": "A", "max_kw": 11.04, "wiring": ["L1", "L2", "L3"]}
DC = {"id": "DC", "current_type": "dc", "max_kw": 50, "min_kw": 10, "efficiency": 0.95}


class Site:
    """A wye site. `uses` says how many phases each car takes at most, and `obeys` whether chargers switch."""

    def __init__(self, chargers, fuse_a=40, **site):
        keys = {"site": {"fuse_a": fuse_a, "reserve_a": 10} | site, "chargers": chargers, "meters": [GRID_METER]}
        self.layout, self.memory = Layout(SiteFile.model_validate(keys)), ControlMemory()
        self.fallbacks_a = fallback_limits_a(self.layout, {}, 0)
        self.states = {n: ConnectorState((n, 1), 1, reachable=True, fallback_a=a) for n, a in self.fallbacks_a.items()}
        self.building_a, self.targets, self.now_s, self.obeys = [5.0] * 3, {}, 0, True
        self.uses, self.told, self.switches = dict.fromkeys(self.states, 3), dict.fromkeys(self.states, 3), []

    def drawn_a(self, name):
        state, spec = self.states[name], self.layout.chargers[name].spec
        phases = min(spec.phases, self.uses[name], self.told[name] if self.obeys else 3)
        amps = state.allowed_a(self.now_s, 0) if state.session else 0
        return (*[amps] * phases, 0, 0)[:3]

    def lines_a(self):
        lines_a = list(self.building_a)
        for name, charger in self.layout.chargers.items():
            for line, amps in zip(charger.spec.wiring or ("L1", "L2", "L3"), self.drawn_a(name), strict=False):
                lines_a[int(line[1]) - 1] += amps
        return lines_a

    def run(self, seconds, *, sampled=True):
        """Return the line currents after each second."""
        history = []
        for _ in range(seconds):
            self.now_s += 1
            for name, state in self.states.items() if sampled else ():
                state.current_a, state.measured_s = self.drawn_a(name), self.now_s
            meter = DeviceState(5, current_a=[Timed(a - self.now_s % 2 / 100, self.now_s) for a in self.lines_a()])
            snapshot = Snapshot(self.now_s, {}, math.inf, 0, list(self.states.values()), {"main": meter})
            targets = Targets({(name, 1): target for name, target in self.targets.items()})
            commands, self.memory = control_step(self.layout, snapshot, targets, self.memory)
            for (name, _), phases in commands.phases.items():
                if phases != self.told[name]:
                    assert not any(self.drawn_a(name)) and self.now_s - self.states[name].granted_s >= 5
                    self.told[name] = phases
                    self.switches.append(self.now_s)
            for (name, _), (limit_a, _) in commands.cars.items():
                if limit_a != self.states[name].granted_a:
                    self.states[name].grant(limit_a, self.now_s)
            history.append(self.lines_a())
        return history


def switching(**site):
    return Site([THREE | {"phase_switching": True}], **site)


def test_a_small_target_is_met_on_one_phase_and_switches_keep_their_distance():
    site = switching()
    site.targets["A"] = CarTarget(2.3)
    site.run(90)
    assert site.drawn_a("A") == (10, 0, 0)
    site.targets["A"] = CarTarget(8.3)
    site.run(500)
    assert site.drawn_a("A") == (16, 0, 0)
    site.run(100)
    assert site.drawn_a("A") == (12, 12, 12) and site.switches[1] - site.switches[0] >= 600


def test_a_brief_dip_switches_nothing():
    site = switching()
    for max_kw in (2.3, 11) * 4:
        site.targets["A"] = CarTarget(max_kw)
        site.run(20)
    assert not site.switches


def test_a_car_takes_the_one_line_that_has_room_and_returns_to_three_without_an_overload():
    site = switching(fuse_a=25)
    site.building_a = [5, 22, 5]
    history = site.run(700)
    assert site.drawn_a("A") == (16, 0, 0) and len(site.switches) == 1
    site.building_a = [5, 12, 5]
    history += site.run(90)
    assert site.drawn_a("A") == (13, 13, 13) and max(map(max, history)) <= 25


def test_a_charger_that_ignores_the_switch_draws_only_its_minimum_and_is_not_asked_again():
    site = switching(fuse_a=25)
    site.building_a, site.obeys = [5, 22, 5], False
    history = site.run(1500)
    assert max(map(max, history)) == 28 and sum(max(amps) > 25 for amps in history) <= 2
    assert site.told["A"] == 3 and len(site.switches) == 2


def test_a_car_whose_switch_no_sample_confirms_returns_to_three_phases():
    site = switching(fuse_a=25)
    site.building_a = [5, 22, 5]
    site.run(90, sampled=False)
    assert site.drawn_a("A") == (6, 0, 0)
    site.building_a = [5, 5, 5]
    site.run(300, sampled=False)
    assert site.drawn_a("A") == (16, 16, 16)


def test_a_car_that_has_one_phase_anyway_is_never_switched():
    site = switching()
    site.uses["A"] = 1
    site.run(40)
    site.targets["A"] = CarTarget(2.3)
    site.run(90)
    assert site.drawn_a("A") == (10, 0, 0) and not site.switches


def test_after_a_restart_a_car_on_one_phase_is_counted_on_three():
    site = switching(fuse_a=25)
    site.building_a, site.uses["A"] = [5, 15, 5], 1
    site.run(15)
    site.uses["A"] = 3
    assert max(site.lines_a()) <= 25


def test_imbalance_holds_when_the_car_on_the_lowest_line_stops():
    single = [{"id": line, "phases": 1, "max_kw": 7.36, "wiring": [line]} for line in ("L1", "L2", "L3")]
    site = Site(single, fuse_a=63, max_imbalance_a=20)
    site.building_a = [9, 5, 5]
    history = site.run(20)
    site.states["L2"].session = None
    history += site.run(20)
    assert max(max(amps) - min(amps) for amps in history) <= 20 and history[-1] == pytest.approx([25, 5, 25], abs=1)


@pytest.mark.parametrize(("uses", "amps"), [(3, 32), (2, 20), (1, 20)])
def test_only_a_car_that_is_seen_to_be_balanced_is_free_of_the_imbalance_limit(uses, amps):
    site = Site([THREE | {"max_kw": 22.08}], fuse_a=63, max_imbalance_a=20)
    site.uses["A"] = uses
    history = site.run(5, sampled=False) + site.run(20)
    assert max(max(a) - min(a) for a in history) <= 20 and site.drawn_a("A")[0] == pytest.approx(amps, abs=1)


@pytest.mark.parametrize(("uses", "drawn_a"), [(3, (16, 16, 16)), (1, (0, 0, 0))])
def test_a_car_that_the_buildings_imbalance_blocks_may_show_that_it_is_balanced(uses, drawn_a):
    site = Site([THREE], fuse_a=63, max_imbalance_a=20)
    site.building_a, site.uses["A"] = [22, 5, 5], uses
    site.run(5, sampled=False)
    imbalances_a = [max(amps) - min(amps) for amps in site.run(600)]
    assert site.drawn_a("A") == drawn_a and max(imbalances_a) <= 23 and sum(a > 20 for a in imbalances_a) <= 1


def test_a_dc_car_is_paused_by_neither_the_plan_nor_a_turn_but_by_a_user_or_the_fuse():
    site = Site([THREE, DC], fuse_a=26)
    assert site.fallbacks_a == {"A": 0, "DC": 16}
    site.targets["DC"] = CarTarget(0, by_plan=True)
    assert {amps[0] for amps in site.run(1000)} == {21}
    site.building_a = [12] * 3
    site.run(3)
    assert site.drawn_a("DC")[0] == 0
    site.building_a, site.targets["DC"] = [5] * 3, CarTarget(0)
    site.run(30)
    assert site.drawn_a("DC")[0] == 0
