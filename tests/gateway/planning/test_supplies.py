"""From what is observed of a car, through the real solver, to its target: on DC chargers and on single lines."""

import math

import pytest

from gateway.base.series import Series
from gateway.control.connector_state import ConnectorState
from gateway.control.connectors import ConnectorMemory
from gateway.control.memory import ControlMemory
from gateway.control.state import Commands
from gateway.devices.chargers.connector import Connector
from gateway.forecast import measured
from gateway.forecast.arrivals import ArrivalForecast
from gateway.forecast.visits import PastSessions
from gateway.ledger.energy import book
from gateway.ledger.records import MemoryRecords
from gateway.ledger.sessions import SessionRow
from gateway.operators.capacity import Capacity, read_caps
from gateway.planning.rolling import RollingPlan
from gateway.sitefile.schema import SiteFile
from optimizer.planner import make_plan
from optimizer.timegrid import TimeGrid
from protocols.oscp.messages import Forecast
from tests.support.history import at_s, iso, visit
from tests.support.rig import GRID_METER

NOW_S, KEY = int(at_s(0, 8)), ("CP1", 1)
DC = {"id": "CP1", "current_type": "dc", "max_kw": 100, "min_kw": 8, "efficiency": 0.8}


class OneCar:
    """A site with a car at CP1, and a price for each of the next hours."""

    def __init__(self, charger, prices=(0.1,), **sections):
        site = SiteFile.model_validate({"chargers": [charger], "tariff": {"buy": "price"}} | sections)
        self.connector = Connector("CP1", ConnectorState(KEY, session=1))
        self.connector.session = SessionRow(1, 1, "", "", NOW_S, None, 0.0, 1)
        self.rolling = RollingPlan(site, MemoryRecords(), {KEY: self.connector}, {}, -math.inf)
        self.series = Series(site.zone, NOW_S, 3600, 60, {"price": [*prices, *[0.5] * (60 - len(prices))]})

    def observe(self, had_kwh=0.0, soc=None, phases=(0, 1, 2), steady_a=None, switched=3):
        self.connector.energy_kwh, self.connector.state.soc = had_kwh, soc
        memory = ControlMemory({KEY: ConnectorMemory(1, 16, NOW_S, True, phases, steady_a=steady_a)})
        self.rolling.observe(Commands(phases={KEY: switched}), memory, self.series, NOW_S)

    def state(self, hours, energy_kwh):
        self.rolling.cars.state(self.connector, NOW_S + 3600 * hours, energy_kwh)

    def plan(self):
        job = self.rolling.brief(self.rolling.facts(self.series, NOW_S), 0)
        self.rolling.adopt(job, plan := make_plan(job.problem))
        return job.problem.sessions[0], plan.sessions[0].power_kw[0], self.rolling.targets(NOW_S).cars[KEY]


def test_a_dc_cars_target_is_on_the_grids_side():
    car = OneCar(DC, prices=(0.4, 0.1))
    car.state(2, 80)
    _, outlet_kw, target = car.plan()
    assert (outlet_kw, target.max_kw, target.reserved_kw) == (8, 10, 10)


def test_a_tapering_car_is_planned_at_what_it_takes_but_may_take_more():
    car = OneCar(DC)
    car.state(3, 50)
    car.observe(steady_a=50)
    _, outlet_kw, target = car.plan()
    assert (outlet_kw, target.reserved_kw, target.max_kw) == (pytest.approx(27.6), pytest.approx(34.5), math.inf)


@pytest.mark.parametrize("sections", [{}, {"cars": {"energy_kwh": 5}}])
def test_the_state_of_charge_gives_the_energy_unless_the_driver_does(sections):
    car = OneCar(DC, **sections)
    car.observe(1, soc=0.2)
    car.observe(2, soc=0.21)
    assert car.rolling.cars.believed(car.connector)[1] <= 20
    car.observe(7, soc=0.3)
    assert car.plan()[0].energy_kwh == pytest.approx(0.7 * 60)
    car.state(3, 20)
    car.observe(13, soc=0.4)
    assert car.plan()[0].energy_kwh == 7


@pytest.mark.parametrize(
    ("grid", "max_kw", "phases", "switched", "planned_kw"),
    [("wye", 11.04, (0,), 3, 3.68), ("wye", 11.04, (0,), 1, 11.04), ("delta", 12.748, (0, 1), 3, 7.36)],
)
def test_a_car_is_planned_on_the_phases_that_it_can_use(grid, max_kw, phases, switched, planned_kw):
    car = OneCar({"id": "CP1", "max_kw": max_kw, "phase_switching": True}, site={"grid": grid})
    car.state(1, 50)
    car.observe(phases=phases, switched=switched)
    assert car.plan()[1] == pytest.approx(planned_kw, abs=0.001)


def test_a_car_that_its_line_holds_back_may_use_what_turns_up():
    car = OneCar({"id": "CP1", "max_kw": 7.36, "wiring": ["L2"]}, site={"fuse_a": 16, "load_kw": 0})
    car.state(3, 10)
    _, planned_kw, target = car.plan()
    assert (planned_kw, target.max_kw) == (pytest.approx(3.68), math.inf)


def test_the_forecasts_put_a_dc_chargers_losses_down_to_the_cars():
    site = SiteFile.model_validate({"chargers": [DC, {"id": "CP2", "max_kw": 11}], "meters": [GRID_METER]})
    db = MemoryRecords().reader
    for device, kwh in ((site.grid_meter.id, 13), ("CP1", 8), ("CP2", 2)):
        book(db, device, "import", NOW_S, NOW_S, kwh)
    (load_kw,) = measured.past_kw(db, site, Series(site.zone), NOW_S, 1).values()
    assert load_kw.tolist() == [4]
    visits = PastSessions(site, [visit(-1, 9, 5, 30), visit(-1, 9, 5, 10, "CP2")])
    (pool,) = ArrivalForecast(site, visits).on(TimeGrid.ahead(NOW_S, 12, 60, "UTC"), set())
    assert pool.chargers == pytest.approx({"CP1": 0.75, "CP2": 0.25})


@pytest.mark.parametrize(("grid", "kw"), [("wye", 13.8), ("delta", 7.967), ("split_phase", 4.8)])
def test_a_grid_operators_current_becomes_the_supplys_power(grid, kw):
    def obligations(kind, **sections):
        site = SiteFile.model_validate({"site": {"grid": grid}} | sections)
        block = {"capacity": 20, "phase": "ALL", "unit": "A", "start_time": iso(NOW_S), "end_time": iso(NOW_S + 3600)}
        forecast = Forecast.model_validate({"group_id": "site", "type": kind, "forecasted_blocks": [block]})
        return Capacity(site, read_caps(site, forecast, "1"), silent=False).on(TimeGrid.ahead(NOW_S, 1, 60, "UTC"))

    drawn = obligations("CONSUMPTION")
    assert (drawn.capacity_kw[""], drawn.capacity_a[""]["L2"]) == ([pytest.approx(kw, abs=0.001)], [20])
    pv = {"id": "roof", "rated_kw": 9, "wiring": ["L1"] if grid == "wye" else ["L1", "L2"]}
    assert obligations("GENERATION", pv=[pv]).export_capacity_kw == [pytest.approx(4.6 + 0.2 * (grid == "split_phase"))]
