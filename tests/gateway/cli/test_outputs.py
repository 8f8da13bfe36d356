"""A command's files are written whole, and never over what it reads."""

import openpyxl
import pytest

from protocols.files.writing import replacing, write_text
from tests.support.rig import sitegate


def test_a_failure_leaves_the_old_file_and_success_keeps_its_link_and_mode(tmp_path):
    (real := tmp_path / "real").write_text("old")
    real.chmod(0o600)
    (link := tmp_path / "link").symlink_to(real)
    with pytest.raises(OSError, match="full"), replacing(link) as file:
        file.write(b"half")
        raise OSError("the disk is full")
    assert real.read_text() == "old" and len(list(tmp_path.iterdir())) == 2
    write_text(link, "new")
    assert link.is_symlink() and real.read_text() == "new" and real.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    "options", ["--workbook own.xlsx", "--series other.xlsx --workbook ./other.xlsx", "--save-problem site.json"]
)
def test_an_input_is_not_overwritten(tmp_path, monkeypatch, options):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "site.json").write_text('{"series": "own.xlsx"}')
    for name in ("own.xlsx", "other.xlsx"):
        (book := openpyxl.Workbook()).active.append(["time"])
        book.active.append(["2027-01-05T00:00Z"])
        book.save(name)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    done = sitegate("plan", "site.json", *options.split())
    assert done.returncode == 2 and "is one of the inputs" in done.stderr
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}
