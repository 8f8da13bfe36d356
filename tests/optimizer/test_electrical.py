"""Conversions between current and power, against an electrician's figures."""

import cmath
import math
import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from optimizer.electrical import LINES, Channel, GridType, Wiring, facets
from optimizer.problem import Site

ROOT = Path(__file__).parents[2]
ROTATED = Wiring(3, 230, (Channel.L2, Channel.L3, Channel.L1))


@pytest.mark.parametrize(
    ("wiring", "current_a", "power_kw"),
    [(Wiring(3, 230), 16, 11.04), (Wiring(1, 230), 32, 7.36), (Wiring.three_phase(400), 100, 69.282)],
)
def test_nameplate_figures(wiring, current_a, power_kw):
    assert wiring.power_kw(current_a) == pytest.approx(power_kw, abs=1e-3)
    assert wiring.current_a(power_kw) == pytest.approx(current_a, abs=1e-3)


def test_a_single_phase_car_loads_only_the_line_on_the_chargers_first_phase():
    assert ROTATED.using([0]).line_currents_a(3.68) == {Channel.L2: pytest.approx(16)}


def test_a_load_whose_line_is_unknown_counts_in_full_on_every_line():
    assert Wiring(1, 230).line_currents_a(2.3) == pytest.approx({Channel.L1: 10, Channel.L2: 10, Channel.L3: 10})


@given(st.sampled_from([[0], [0, 1], [0, 1, 2]]), st.floats(-1000, 1000))
def test_known_lines_together_carry_the_whole_power(phases, power_kw):
    currents_a = ROTATED.using(phases).line_currents_a(power_kw)
    assert ROTATED.summed_power_kw(sum(currents_a.values())) == pytest.approx(power_kw)
    assert ROTATED.summed_current_a(power_kw) == pytest.approx(sum(currents_a.values()))


def test_stored_channel_numbers_keep_their_meaning():
    assert [Channel(number).name for number in range(5)] == ["L1", "L2", "L3", "POWER", "EXPORT"]


def test_no_other_module_calculates_with_a_voltage():
    calculation = re.compile(r"[*/] \(?[\w.]*voltage_v\b|voltage_v\)? [*/]")
    sources = (path for package in ("gateway", "optimizer", "protocols") for path in (ROOT / package).rglob("*.py"))
    # The simulator has its own physics, so that it can show the electrical module to be wrong.
    assert {path.name for path in sources if calculation.search(path.read_text())} == {"electrical.py", "phasors.py"}


@pytest.mark.parametrize(
    ("site", "keys", "watts_per_a"),
    [
        ({"grid": "delta"}, {}, 398.4),
        ({"grid": "delta"}, {"wiring": ["L1", "L2"]}, 230),
        ({"voltage_v": 120}, {"wiring": ["L1", "L2"]}, 207.8),
        ({"voltage_v": 120, "grid": "wye"}, {}, 360),
        ({"grid": "split_phase"}, {}, 240),
        ({"grid": "split_phase"}, {"wiring": ["L2"]}, 120),
        ({"voltage_v": 240}, {}, 690),  # a site file that names no grid keeps its meaning
    ],
)
def test_a_charger_has_the_voltage_across_its_wiring(site, keys, watts_per_a):
    loaded = Site.model_validate({"site": site, "chargers": [{"id": "A", "max_kw": 7} | keys]})
    for copy in (loaded, Site.model_validate_json(loaded.model_dump_json())):
        assert copy.chargers[0].supply.watts_per_a == pytest.approx(watts_per_a, abs=0.1)


@given(st.floats(0, 100), st.floats(0, 100), st.floats(0, 100))
def test_the_higher_facet_is_the_phasor_sum_or_a_little_more(first_a, second_a, balanced_a):
    supply = Wiring(3, 230, LINES, GridType.DELTA)
    loads = [(supply.branch(1, LINES[:2]), first_a), (supply.branch(1, LINES[::2]), second_a), (supply, balanced_a)]
    true_a = abs(cmath.rect(first_a, math.pi / 6) + cmath.rect(second_a, -math.pi / 6) + balanced_a)
    on_l1 = facets(LINES, between_lines=True)[:2]
    bound_a = max(sum(wiring.load_on(facet) * amps for wiring, amps in loads) for facet in on_l1)
    assert true_a - 1e-9 <= bound_a <= 1.036 * true_a + 1e-9
