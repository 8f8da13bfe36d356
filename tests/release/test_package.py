"""What goes into an installation. `make installs` tries real ones."""

import subprocess
import sys
import zipfile

import pytest
from hatchling.builders.wheel import WheelBuilder

from gateway.cli import extras
from tests.release.installs import NEED_EXTRAS
from tests.support.manual import ROOT
from tests.support.rig import sitegate

PACKAGES = ("gateway", "optimizer", "protocols", "sitegate")


def test_the_wheel_holds_every_file_of_the_packages(tmp_path):
    (built,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    files = (path for name in PACKAGES for path in (ROOT / name).rglob("*.*") if path.suffix != ".pyc")
    with zipfile.ZipFile(built) as wheel:
        packed = {name for name in wheel.namelist() if ".dist-info/" not in name}
    assert packed == {str(path.relative_to(ROOT)) for path in files}


def test_help_imports_nothing_slow():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "sitegate", "--help"], capture_output=True, text=True
    )
    imported = {line.rpartition("|")[2].strip().partition(".")[0] for line in done.stderr.splitlines()}
    assert "typer" in imported and not imported & {"aiohttp", "numpy", "pydantic", "pyomo", "rich", "yaml"}
    assert "..." not in done.stdout.partition("Commands:")[2]


@pytest.mark.parametrize("extra", NEED_EXTRAS)
def test_a_command_whose_extra_is_missing_says_what_to_install(extra, monkeypatch):
    monkeypatch.setattr(extras, "find_spec", lambda _: None)
    done = sitegate(*NEED_EXTRAS[extra])
    assert done.returncode == 2 and f"pip install '.[{extra}]'" in done.stderr
