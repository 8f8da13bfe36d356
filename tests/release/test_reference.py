"""Fails when the generated reference is out of date or incomplete. `make docs` brings it up to date."""

import json
import re

import pytest

from docs.generate_reference import PAGES, all_commands, regenerated
from gateway.sitefile.json_schema import key_descriptions, schema_text


def sections():
    """The keys of each section of the site file's JSON Schema."""
    schema = json.loads(schema_text())
    return {
        name: form["properties"]
        for name, section in {"SiteFile": schema, **schema["$defs"]}.items()
        for form in section.get("anyOf", [section])
        if "properties" in form
    }


@pytest.mark.parametrize("path", sorted(PAGES.glob("*.md")), ids=lambda path: path.name)
def test_the_page_is_up_to_date(path):
    page = path.read_text(encoding="utf-8")
    assert page.count("<!--generated ") == page.count("<!--end-->")
    assert regenerated(page) == page, "run `make docs`"


def test_every_key_has_a_description():
    keys = {f"{name}.{key}": field for name, fields in sections().items() for key, field in fields.items()}
    assert [key for key, field in keys.items() if not field.get("description")] == [], "add them to hints.yaml"


def test_every_description_has_a_key():
    known = sections()
    assert [f"{n}.{key}" for n, keys in key_descriptions().items() for key in keys if key not in known.get(n, ())] == []


def test_every_key_is_on_the_page():
    page = (PAGES / "site-file.md").read_text(encoding="utf-8")
    shown = sections()
    del shown["Secret"]  # its forms are explained in a sentence
    missing = [
        f"{name}.{key}"
        for name, fields in shown.items()
        for key, field in fields.items()
        if not re.search(rf"[`.]{key}`.*\s+{re.escape(field['description'])}$", page, re.MULTILINE)
    ]
    assert missing == []


def test_every_command_is_on_the_page():
    headings = re.findall(r"^## sitegate (.*)", (PAGES / "commands.md").read_text(), re.MULTILINE)
    assert sorted(headings) == sorted(all_commands())
