from tests.soak.run import FAULTS, Soak


async def test_a_short_soak_keeps_every_limit_and_every_watt_hour(tmp_path):
    result = await Soak(tmp_path, 1, "2027-10-31T00:00+02:00", hours=14, fault_hours=0.7).run()
    assert list(result.failures()) == []
    assert set(result.faults) == set(FAULTS) and result.counted_kwh > 200
