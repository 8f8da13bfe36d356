import logging

import pytest
from hypothesis import HealthCheck, settings

from tests.support.faults import Faults, Injected
from tests.support.operator import Operator
from tests.support.programs import Mosquitto
from tests.support.rig import Rig, sitegate
from tests.support.workers import ForkedWorker

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def forked_workers(monkeypatch):
    """The tests that start `sitegate run` or `demo` as a process have the real start."""
    monkeypatch.setattr("gateway.planning.solver.start_worker", ForkedWorker.start)


@pytest.fixture
def mosquitto():
    broker = Mosquitto()
    broker.start()
    yield broker
    broker.stop()


@pytest.fixture
async def rig(tmp_path, caplog):
    """The daemon on loopback with a fake clock. Call `await rig.start(...)` with site file sections."""
    caplog.set_level(logging.INFO, logger="sitegate")
    rig = Rig(tmp_path)
    yield rig
    await rig.close()
    errors = [r for r in caplog.get_records("call") if r.name == "sitegate" and r.exc_info]
    assert not [r.message for r in errors if not isinstance(r.exc_info[1], Injected)]


@pytest.fixture
def faults(rig, monkeypatch):
    return Faults(rig.clock, monkeypatch)


@pytest.fixture
async def operator(rig):
    async with Operator(rig).serving() as serving:
        yield serving
        await rig.stop()


@pytest.fixture
def run():
    """Gives what a command prints, if it succeeds."""

    def run(*arguments):
        done = sitegate(*arguments)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run
