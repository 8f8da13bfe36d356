"""The network model: its two sources, its power flow, and what it refuses."""

import json
import sys

import numpy as np
import pandapower
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandapower import networks

from gateway.studies.network.flow import study_flow
from gateway.studies.network.load import load_network
from gateway.studies.reports.network_report import study_report
from optimizer.network.tangent import Tangent
from protocols.errors import InputError
from tests.support.networks import EXAMPLES, feeder, silent, studied, write

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


@pytest.fixture(scope="module")
def medium_voltage():
    """With taps, cable capacitance, open switches and a phase shift."""
    net = networks.create_cigre_network_mv(with_der="pv_wind")
    keys = ["tap_side", "tap_neutral", "tap_pos", "tap_step_percent", "tap_changer_type"]
    net.trafo[keys] = ["hv", 0, -2, 1.5, "Ratio"]
    net.switch.loc[1, "closed"] = True  # a mesh
    return pandapower.to_json(net)


def saved(folder, text, **changes):
    """`changes` sets the first row of a table, by column."""
    data = json.loads(text)
    for table, cells in changes.items():
        frame = json.loads(data["_object"][table]["_object"])
        for column, value in cells.items():
            frame["data"][0][frame["columns"].index(column)] = value
        data["_object"][table]["_object"] = json.dumps(frame)
    (folder / "grid.json").write_text(json.dumps(data))
    return folder / "grid.json"


def test_the_papers_grid_has_the_published_voltage_and_losses():
    figures = study_flow(load_network(EXAMPLES / "flow.yaml"), silent).as_json()
    assert (round(figures["min_voltage_pu"], 4), round(figures["losses_kw"], 3)) == (0.9501, 2.994)


def test_violations_are_listed_by_place_and_period(tmp_path):
    keys = {"grid": feeder("SA", max_a=250), "loads": [{"bus": "A", "power_kw": "kw"}]}
    figures = studied(study_flow, tmp_path, {"kw": [0, 256, -176.5]}, **keys)
    # P = 1600 kW * v * (1 - v), and the current is 2309 A * (1 - v).
    assert figures["buses"]["A"]["voltage_pu"] == pytest.approx([1, 0.8, 1.10026], abs=1e-5)
    assert figures["by_period"]["losses_kw"][1] == pytest.approx(64) and figures["by_period"]["grid_kw"][1] == 320
    found = {(v["start"][11:13], v["kind"]) for v in figures["violation_list"]}
    assert found == {("01", "undervoltage"), ("01", "overload"), ("02", "overvoltage")}


def test_a_pandapower_file_gives_pandapowers_own_result(tmp_path, medium_voltage):
    pandapower.runpp(net := pandapower.from_json_string(medium_voltage), numba=False)
    figures = study_flow(load_network(saved(tmp_path, medium_voltage)), silent).as_json()
    assert [bus["voltage_pu"][0] for bus in figures["buses"].values()] == pytest.approx(net.res_bus.vm_pu, abs=1e-6)
    assert figures["losses_kw"] == pytest.approx(1000 * (net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()))


def test_the_optimisers_flow_and_its_slopes_are_pandapowers(tmp_path, medium_voltage):
    network = load_network(saved(tmp_path, medium_voltage))
    grid, load_kva = network.grid, network.at_nodes(network.load_kva)

    @settings(max_examples=6)
    @given(st.integers(0, 2**32))
    def agrees(seed):
        change_kva = np.random.default_rng(seed).normal(0, 300, (len(network.buses), 2)) @ [[1], [1j]]
        flow, change_kva = network.flow(network.load_kva + change_kva, silent), network.at_nodes(change_kva)
        readings = grid.readings(load_kva + change_kva)
        assert network.at_buses(readings) == pytest.approx(flow.voltages_pu, abs=1e-7)
        assert 100 * readings[grid.nodes :].max() == pytest.approx(flow.loading_percent.max())
        tangent, gauges = Tangent(grid, load_kva, change_kva), np.arange(grid.nodes)
        slopes, constants = tangent.rows(gauges, 0 * gauges, np.sign(tangent.own[gauges, 0]))
        near_kva = 1.001 * change_kva
        real = grid.readings(load_kva + near_kva)[gauges, 0]
        assert constants + (slopes * near_kva.conj()).real.sum(0) == pytest.approx(real, abs=1e-7)
        assert abs(tangent.values(near_kva))[gauges, 0] == pytest.approx(real, abs=1e-7)

    agrees()


def test_nothing_that_a_pandapower_file_names_is_imported(tmp_path, medium_voltage, monkeypatch):
    (tmp_path / "planted.py").write_text("class Thing: pass")
    monkeypatch.syspath_prepend(tmp_path)
    data, planted = json.loads(medium_voltage), {"_module": "planted", "_class": "Thing", "_object": "{}"}
    data["_object"] |= {"extra": planted, "bus": data["_object"]["bus"] | {"_module": "planted"}}
    path = saved(tmp_path, json.dumps(data | {"_module": "planted"}), bus={"name": "<script>$x^", "geo": planted})
    html = study_report("flow", study_flow(load_network(path), silent))
    assert "planted" not in sys.modules and "<script>" not in html and "&lt;script&gt;" in html


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"line": {"to_bus": 99}}, "line 0 ('Line 1-2'): to_bus is 99, but there is no such bus"),
        ({"line": {"length_km": "far"}}, "length_km must be a number, not 'far'"),
        ({"line": {"r_ohm_per_km": 0, "x_ohm_per_km": 0}}, "has no impedance"),
        ({"trafo": {"vk_percent": None}}, "vk_percent is missing"),
        ({"load": {"const_z_p_percent": 30}}, "'const_z_p_percent' is not supported"),
        ({"load": {"p_mw": 5000}}, "does not converge"),
        ({"ext_grid": {"in_service": False}}, "no ext_grid in service"),
        ({"trafo": {"in_service": False}}, "an island: nothing connects these buses to a source: 'Bus 1', 'Bus 2'"),
    ],
)
def test_a_flaw_in_a_pandapower_file_is_named(tmp_path, medium_voltage, changes, cause):
    with pytest.raises(InputError) as error:
        study_flow(load_network(saved(tmp_path, medium_voltage, **changes)), silent)
    assert cause in str(error.value) and "grid.json" in str(error.value)


def test_an_unsupported_element_is_named(tmp_path):
    net = pandapower.create_empty_network()
    pandapower.create_ward(net, pandapower.create_bus(net, 20), 1, 1, 1, 1, name="neighbour")
    with pytest.raises(InputError, match=r"ward 0 \('neighbour'\): the element 'ward' is not supported"):
        load_network(saved(tmp_path, pandapower.to_json(net)))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"grid": feeder("SA", "BC")}, "grid.lines[1]: 'B' and 'C' are an island"),
        ({"grid": feeder("SA", "SA")}, "'S-A' is already used"),
        ({"loads": [{"bus": "a", "power_kw": 1}]}, "loads[0].bus[0]: no bus is called 'a'; did you mean 'A'?"),
        ({"loads": [{"bus": "A", "power_kw": "kw", "profile": 200}]}, "does not converge at 2027-"),
        ({"loads": [{"bus": "A", "power_kw": "watts"}]}, "it is named at loads[0].power_kw"),
        ({"limits": {"min_voltage_pu": 1.2}}, "not below max_voltage_pu"),
        ({"load_profile": "kw"}, "load_profile: multiplies a pandapower file's `load`, and this grid has none"),
        ({"grid_file": "other.yaml"}, "either `grid` or `grid_file`"),
    ],
)
def test_a_flaw_in_a_network_file_is_named(tmp_path, keys, cause):
    with pytest.raises(InputError) as error:
        study_flow(load_network(write(tmp_path, {"kw": [1, 1, 3]}, **{"grid": feeder("SA")} | keys)), silent)
    assert cause in str(error.value) and ("converge" not in cause or "T02:00" in str(error.value))
