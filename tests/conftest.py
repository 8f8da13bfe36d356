import logging
import os
import shutil
import subprocess

import pytest
from hypothesis import HealthCheck, settings

from gateway.simulation.depot import free_ports
from tests.support.operator import Operator
from tests.support.rig import Rig, wait_for_port

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


class Mosquitto:
    def __init__(self, program):
        self.program, (self.port,) = program, free_ports(1)

    def start(self, configuration=None):
        options = ["-c", configuration] if configuration else ["-p", str(self.port)]
        self.process = subprocess.Popen([self.program, *options], stderr=subprocess.DEVNULL)
        wait_for_port(self.port, self.process)

    def stop(self):
        self.process.kill()
        self.process.wait()


@pytest.fixture
def mosquitto():
    program = shutil.which("mosquitto", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
    if program is None:
        missing = pytest.fail if os.environ.get("REQUIRE_MOSQUITTO") else pytest.skip
        missing("needs Mosquitto (apt install mosquitto)")
    broker = Mosquitto(program)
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
    assert not [r.message for r in caplog.get_records("call") if r.name == "sitegate" and r.exc_info]


@pytest.fixture
async def operator(rig):
    async with Operator(rig).serving() as serving:
        yield serving
        await rig.stop()
