"""Reading pandapower JSON files as plain data."""

import pytest

from protocols.errors import InputError
from protocols.files.pandapower_file import read_pandapower
from tests.fuzz.targets.pandapower_file import TABLES, grid_json


def read(folder, tables=TABLES, **more):
    (folder / "grid.json").write_bytes(grid_json(tables, **more))
    return read_pandapower(folder / "grid.json")


@pytest.mark.parametrize(
    ("table", "cells", "cause"),
    [
        ("load", {"in_service": "false"}, "load 0: in_service must be true or false, not 'false'"),
        ("switch", {"closed": "no"}, "switch 0: closed must be true or false, not 'no'"),
        ("load", {"p_mw": True}, "load 0: p_mw must be a number, not True"),
        ("line", {"max_i_ka": -0.3}, "max_i_ka cannot be negative"),
    ],
)
def test_a_cell_that_would_be_misread_is_refused(tmp_path, table, cells, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, TABLES | {table: [TABLES[table][0] | cells]})


def test_no_two_buses_get_the_same_name(tmp_path):
    buses = [{"name": name, "vn_kv": 20} for name in ("A", "A", "A 0", None, "3")]
    names = [row["name"] for row in read(tmp_path, TABLES | {"bus": buses}).rows["bus"]]
    assert names == ["A 0'", "A 1", "A 0", "3'", "3"]


def test_the_frequency_is_never_guessed(tmp_path):
    assert read(tmp_path, f_hz={"_module": "numpy", "_class": "int64", "_object": 60}).frequency_hz == 60
    with pytest.raises(InputError, match="f_hz must be a number above 0, not '60 Hz'"):
        read(tmp_path, f_hz="60 Hz")
