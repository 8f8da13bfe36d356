"""Programs that tests need beside Python."""

import os
import shutil
import subprocess

import pytest

from gateway.studies.simulation.depot import free_ports
from tests.support.rig import wait_for_port


def program(name, package=None):
    found = shutil.which(name, path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
    if found is None:
        (pytest.fail if os.environ.get("REQUIRE_PROGRAMS") else pytest.skip)(
            f"needs {name} (apt install {package or name})"
        )
    return found


class Mosquitto:
    def __init__(self, port=None):
        self.program, self.port = program("mosquitto"), port or free_ports(1)[0]

    def start(self, configuration=None):
        options = ["-c", configuration] if configuration else ["-p", str(self.port)]
        self.process = subprocess.Popen([self.program, *options], stderr=subprocess.DEVNULL)
        wait_for_port(self.port, self.process)

    def stop(self):
        self.process.kill()
        self.process.wait()
