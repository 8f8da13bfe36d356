from tests.soak import car_park
from tests.soak.depot import FAULTS, Soak


async def test_a_short_soak_keeps_every_limit_and_every_watt_hour(tmp_path):
    result = await Soak(tmp_path, 1, "2027-10-31T00:00+02:00", hours=14, fault_hours=0.7).run()
    assert list(result.failures()) == []
    assert set(result.faults) == set(FAULTS) and result.counted_kwh > 200


async def test_a_short_soak_of_faulty_chargers_disks_and_files(tmp_path):
    result = await car_park.CarPark(tmp_path, 1, "2027-10-31T00:00+02:00", hours=5, fault_hours=1 / 3).run()
    assert list(result.failures()) == []
    assert set(result.faults) == set(car_park.FAULTS) and result.delivered_kwh > 0.75 * result.possible_kwh > 60
