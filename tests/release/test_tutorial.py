"""Follows the tutorial: runs each of its commands in a shell, and waits for the output that the page shows next."""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time

import pytest

from gateway.studies.simulation.depot import free_ports
from tests.support.manual import ROOT, blocks_on

BLOCKS = blocks_on("docs/tutorial.md")
KEEP_RUNNING = ("sitegate run ", "python simulate.py ")
PATIENCE_S = 60


class Terminals:
    """A reader's terminals, which all write to one transcript."""

    def __init__(self, folder, set_up):
        self.folder, self.set_up, self.running = folder, set_up.strip(), []
        self.transcript = folder / "transcript"
        self.transcript.touch()
        self.read_from = 0

    def type(self, command):
        self.read_from = len(self.transcript.read_text())
        with self.transcript.open("a") as output:
            shell = ["bash", "-c", f"{self.set_up} && exec {command}"]
            process = subprocess.Popen(shell, cwd=self.folder, stdout=output, stderr=output)
        self.running.append(process)
        if not command.startswith(KEEP_RUNNING):
            assert process.wait(PATIENCE_S) == 0, self.transcript.read_text()
            self.running.pop()

    def missing(self, shown):
        """The lines that have not been printed since the last command. Three dots match any text."""
        printed = "\n".join(line.rstrip() for line in self.transcript.read_text()[self.read_from :].splitlines())
        patterns = {line: ".*".join(map(re.escape, line.split("..."))) for line in shown.splitlines() if line}
        return [line for line, pattern in patterns.items() if not re.search(f"^{pattern}$", printed, re.MULTILINE)]

    def wait_for(self, shown, command):
        deadline = time.monotonic() + PATIENCE_S
        while missing := self.missing(shown):
            alive = all(process.poll() is None for process in self.running)
            assert alive and time.monotonic() < deadline, f"{missing} not in:\n{self.transcript.read_text()}"
            time.sleep(0.05)
            if command.startswith("sitegate status "):  # it may have run a moment before the next reading
                self.type(command)


@pytest.fixture
def clone(tmp_path):
    """A clone after the installation step, whose environment runs this source tree."""
    shutil.copytree(ROOT / "config/tutorial", tmp_path / "config/tutorial", ignore=shutil.ignore_patterns("*.db*"))
    (tmp_path / "config/tutorial/oven-on").unlink(missing_ok=True)
    (programs := tmp_path / ".venv/bin").mkdir(parents=True)
    for name, arguments in {"python": "", "sitegate": "-m sitegate"}.items():
        (programs / name).write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} {arguments} "$@"\n')
        (programs / name).chmod(0o755)
    path = shlex.quote(f"{programs}{os.pathsep}{os.environ['PATH']}")
    (programs / "activate").write_text(f"export PATH={path} PYTHONPATH={shlex.quote(str(ROOT))}\n")
    return tmp_path


def test_the_page_shows_the_site_file_as_it_is():
    assert [b.text for b in BLOCKS if b.language == "yaml"] == [(ROOT / "config/tutorial/site.yaml").read_text()]


def test_each_step_prints_what_the_page_shows(clone):
    ports = dict(zip(("9000", "8080", "1883"), map(str, free_ports(3)), strict=True))

    def on_free_ports(text):
        return re.sub("|".join(ports), lambda port: ports[port[0]], text)

    site = clone / "config/tutorial/site.yaml"
    site.write_text(on_free_ports(site.read_text()))
    install, set_up, *steps = (block for block in BLOCKS if block.language in ("sh", "text"))
    assert "pip install" in install.text
    terminals, command = Terminals(clone, set_up.text), ""
    try:
        for step in steps:
            if step.language == "sh":
                (command,) = step.text.splitlines()
                terminals.type(command)
            else:
                terminals.wait_for(on_free_ports(step.text), command)
        assert len(terminals.running) == len(KEEP_RUNNING)
        for process in reversed(terminals.running):
            process.send_signal(signal.SIGINT)
            assert process.wait(PATIENCE_S) == 0, terminals.transcript.read_text()
    finally:
        for process in terminals.running:
            process.kill()
            process.wait()
    assert "Traceback" not in terminals.transcript.read_text()
    assert (site.parent / "site.db").exists()
