"""Reading and validating the site file, and what `sitegate check` says about it."""

from pathlib import Path

import pytest

from gateway.cli.check import check_site
from gateway.sitefile.load import load_site, site_of
from gateway.sitefile.series import read_series
from protocols.errors import InputError
from tests.support.rig import sitegate

ROOT = Path(__file__).parents[3]
GOOD = """\
site: {name: NO, timezone: Europe/Oslo, fuse_a: 32, reserve_a: 20}
chargers:
  - id: 007
    max_kw: 11
    password: 0012345678901234
"""


def checked(tmp_path, text):
    (tmp_path / "site.yaml").write_text(text)
    check_site(tmp_path / "site.yaml")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GOOD.replace("max_kw", "max_kW"), "line 4: chargers[0].max_kW: unknown key; did you mean 'max_kw'?"),
        (GOOD.replace("chargers", "charger"), "line 2: charger: unknown key; did you mean 'chargers'?"),
        (GOOD.replace("11", "eleven"), "line 4: chargers[0].max_kw: must be a valid number, not 'eleven'"),
        (GOOD.replace("11", "-1"), "line 4: chargers[0].max_kw: must be greater than 0"),
        (GOOD.replace("11", ".nan"), "line 4: chargers[0].max_kw"),
        (GOOD.replace("    max_kw: 11\n", ""), "line 3: chargers[0].max_kw: is missing"),
        (GOOD.replace("Europe/Oslo", "Oslo"), "line 1: site.timezone: 'Oslo' is not a time zone"),
        (GOOD.replace("reserve_a: 20", "reserve_a: 40"), "site.fuse_a: 32 is below reserve_a (40)"),
        (GOOD + "    max_kw: 22\n", "line 6: 'max_kw' is already set on line 4"),
        (GOOD + "    circuit: barn\n", "line 6: chargers[0].circuit: no circuit is called 'barn'"),
        (GOOD + "\tphases: 1\n", "line 6: not valid YAML: indent with spaces, not tabs"),
        (GOOD + "  - {id: 007, max_kw: 11}\n", "line 6: chargers[1].id: '007' is already used in chargers"),
        (GOOD + "  - {id: B, max_kw: 11}\n", "line 6: chargers[1]: needs a password"),
        (GOOD + "  - {id: B, max_kw: 11, password: {env: UNSET_HERE}}\n", "variable UNSET_HERE is not set"),
        (GOOD + "    ocpp: {preset: walbox}\n", "did you mean 'wallbox'?"),
        (GOOD + "tariff: {buy: price}\n", "line 6: tariff.buy: names the column 'price', but `series` is not set"),
        (GOOD + "tariff:\n  buy: 0,25\n", "line 7: tariff.buy: write '0,25' with a decimal point"),
        (
            GOOD + "tariff:\n  buy:\n  - {value: 1, day: mon}\n",
            "line 8: tariff.buy[0].day: unknown key; did you mean 'days'?",
        ),
        (
            GOOD + "tariff:\n  buy:\n  - {value: 1, days: mon}\n",
            "line 7: tariff.buy: the last rule must have only a value",
        ),
        (GOOD + "mqtt: {embedded: true, host: 0.0.0.0}\n", "beyond loopback needs a username and password"),
        (
            GOOD + "circuits:\n- {id: a, parent: b, fuse_a: 9}\n- {id: b, parent: a, fuse_a: 9}\n",
            "line 7: circuits[0].parent: the circuits form a cycle: a -> b -> a",
        ),
        (GOOD + "tariff: {buy: 0,25}\n", "line 6: a key has no value"),
        (GOOD.replace("fuse_a: 32", "fuse_a:32"), "line 1: a key has no value; put a space"),
        (GOOD + "    phases:\n", "line 6: a key has no value; give it one, or remove it"),
        (f"```yaml\n{GOOD}```", "line 1: not valid YAML: nothing may start with `, @ or %"),
        (GOOD + "storage: {path: .}\n", "storage.path: is a folder"),
        (GOOD + "http: {port: 9000}\n", "line 6: http.port: is the same as ocpp.port"),
        ("", "a site file is a set of keys"),
        ("a: " + "[" * 40 + "]" * 40, "nested deeper than 32 levels"),
        ("a0: &a0 [1]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i},' * 10}]\n" for i in range(9)), "more than 1000000"),
        (f"a: &a {'x' * 64_000}\nb: [{'*a,' * 1000}]", "line 2: more than 1000000"),
        ("a0: &a0 [1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}]\n" for i in range(40)), "line 32: nested deeper"),
        (GOOD + 'storage: {path: "a\\0"}\n', "line 6: '\\0' cannot stand in a text"),
        (GOOD.replace("Europe/Oslo", "a/" * 999 + "b"), "is not a time zone"),
        (GOOD.replace("Europe/Oslo", "__init__/Oslo"), "is not a time zone"),
        (GOOD.replace("fuse_a", "import_limit_kw: true, fuse_a"), "import_limit_kw: must be a number, not true or"),
        (GOOD + "tariff: {buy: [{value: False}]}\n", "tariff.buy[0].value: must be a number, not true or false"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_mistake_is_named_once_by_line_key_and_cause(tmp_path, text, message):
    with pytest.raises(InputError) as raised:
        checked(tmp_path, text)
    assert message in str(raised.value) and "\n" not in str(raised.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_text_stays_text_however_it_is_saved(tmp_path, encoding):
    (tmp_path / "site.yaml").write_bytes(f"# Tromsø\n{GOOD}".replace("\n", "\r\n").encode(encoding))
    loaded = load_site(tmp_path / "site.yaml")
    charger = loaded.site.chargers[0]
    assert (loaded.site.site.name, charger.id, loaded.reveal(charger.password)) == ("NO", "007", "0012345678901234")
    assert "0012345678901234" not in repr(loaded.site)


def test_anchors_share_settings(tmp_path):
    (tmp_path / "site.yaml").write_text("chargers:\n- &a {id: A, max_kw: 22}\n- {<<: *a, id: B}\n")
    assert [(c.id, c.max_kw) for c in load_site(tmp_path / "site.yaml").site.chargers] == [("A", 22), ("B", 22)]


def test_the_first_of_several_anchors_wins(tmp_path):
    text = "chargers:\n- &a {id: A, max_kw: 22}\n- &b {id: B, max_kw: 11, phases: 1}\n- {id: C, <<: [*a, *b]}\n"
    (tmp_path / "site.yaml").write_text(text)
    last = load_site(tmp_path / "site.yaml").site.chargers[-1]
    assert (last.id, last.max_kw, last.phases) == ("C", 22, 1)


def test_true_and_false_are_for_flags_alone():
    heater = {"id": "tank", "max_kw": 2, "flex_allowed": [{"value": "false", "days": "mon"}, {"value": True}]}
    assert site_of({"water_heaters": [heater]}).site.water_heaters[0].flex_allowed.possible(None) == [0, 1]
    for keys in ({"chargers": [{"id": "A", "max_kw": True}]}, {"pv": [{"id": "A", "steps": [True, 0]}]}):
        with pytest.raises(InputError, match="must be a number, not true or false"):
            site_of(keys)


@pytest.mark.parametrize("keys", [{"tariff": {"buy": 10**400}}, {"series": "a\0"}], ids=["number", "path"])
def test_what_only_a_program_can_give_is_refused_too(keys):
    with pytest.raises(InputError):
        read_series((loaded := site_of(keys)).series_path, loaded.site)


def test_secrets_come_from_the_environment_or_a_file(tmp_path, monkeypatch):
    monkeypatch.setenv("CP_KEY", "from-env")
    (tmp_path / "key").write_text("from-file\n")
    text = "chargers:\n- {id: A, max_kw: 22, password: {env: CP_KEY}}\n- {id: B, max_kw: 22, password: {file: key}}\n"
    (tmp_path / "site.yaml").write_text(text)
    loaded = load_site(tmp_path / "site.yaml")
    assert [loaded.reveal(c.password) for c in loaded.site.chargers] == ["from-env", "from-file"]


def test_check_prints_fallback_limits_that_fit_and_warns_of_an_overload(tmp_path, capsys):
    more = "  - {id: B, max_kw: 11, password: x}\n  - {id: C, max_kw: 11, password: x}\n"
    checked(tmp_path, GOOD + more)
    assert "  007   6 A\n  B     6 A\n  C     0 A\n" in capsys.readouterr().out
    checked(tmp_path, GOOD + "    control: none\n")
    assert "without the gateway, L1 of the main fuse (32 A) may carry 36.0 A" in capsys.readouterr().out


@pytest.mark.parametrize("command", ["check", "run"])
def test_bad_input_exits_with_2_before_anything_starts(tmp_path, command):
    (tmp_path / "site.yaml").write_text(GOOD.replace("fuse_a", "fuse"))
    done = sitegate(command, tmp_path / "site.yaml")
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr == f"{tmp_path}/site.yaml, line 1: site.fuse: unknown key; did you mean 'fuse_a'?\n"
    assert [path.name for path in tmp_path.iterdir()] == ["site.yaml"]


@pytest.mark.parametrize("path", sorted(ROOT.glob("config/*/site.yaml")), ids=lambda path: path.parent.name)
def test_the_examples_are_valid(path, capsys):
    check_site(path)
    assert "is valid" in capsys.readouterr().out


def test_a_ledger_path_that_is_too_long_is_named(tmp_path):
    (tmp_path / "site.yaml").write_text(f"storage: {{path: {'x' * 5000}}}")
    assert "line 1: storage.path: cannot be used" in sitegate("check", tmp_path / "site.yaml").stderr
