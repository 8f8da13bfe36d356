"""The code blocks of the README and the manual."""

import re
from pathlib import Path
from textwrap import dedent
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
# By their path from the top folder, such as "docs/how-to/prices.md".
PAGES = ["README.md", *sorted(path.relative_to(ROOT).as_posix() for path in ROOT.glob("docs/**/*.md"))]
_BLOCK = re.compile(r"^ *```(\w*)\n(.*?)^ *```", re.MULTILINE | re.DOTALL)


class Block(NamedTuple):
    page: str
    language: str
    text: str


def blocks_on(page):
    return [Block(page, language, dedent(text)) for language, text in _BLOCK.findall((ROOT / page).read_text())]


def blocks(language):
    return [block for page in PAGES for block in blocks_on(page) if block.language == language]


def prose_of(path):
    """A page without its code blocks, in which a comment would look like a heading."""
    return _BLOCK.sub("", path.read_text())
