"""Reads a site file."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path

from gateway.base.series import Series
from gateway.base.validation import ValidationIssue, refuse, validated
from gateway.sitefile.schema import SiteFile
from gateway.sitefile.secrets import Secret
from optimizer.spec import KeyPath
from protocols.errors import InputError
from protocols.files.yaml_tree import Tree, read_yaml

Part = Mapping[str, "Part"]  # a selection of keys, each with those wanted below it; empty means all


@dataclass(frozen=True)
class LoadedSite:
    """A validated site file, with its YAML tree for error messages, and the secrets and series read so far."""

    site: SiteFile
    tree: Tree
    revealed: dict[Secret, str] = field(default_factory=dict, repr=False)
    last_series: dict[Path, list[Series]] = field(default_factory=dict, repr=False)  # the last good values, by file

    @property
    def folder(self) -> Path:
        """The folder that relative paths in the site file start from."""
        return self.tree.path.parent

    @property
    def ledger_path(self) -> Path:
        return self.folder / (self.site.storage.path or f"{self.tree.path.stem}.db")

    @property
    def series_path(self) -> Path | None:
        return self.site.series and self.folder / self.site.series

    @property
    def prices_path(self) -> Path | None:
        return self.folder / self.site.prices.file if self.site.prices and self.site.prices.file else None

    def reveal(self, secret: Secret | None) -> str | None:
        """Return a secret's value. It is read once, so that a later change of its file cannot break a running site."""
        if secret and secret not in self.revealed:
            self.revealed[secret] = secret.reveal(self.folder)
        return self.revealed[secret] if secret else None

    def refuse(self, issues: Iterable[ValidationIssue]) -> None:
        """Raise InputError if there are any issues, naming their lines in the site file."""
        refuse(self.tree, issues)

    def require_file(self, keys: KeyPath, path: Path | None) -> None:
        """Raise InputError if a file is missing. Unlike the file's reader, this names the key that refers to it."""
        try:
            if path:
                path.stat()
        except OSError as error:
            self.refuse([(keys, f"{path} cannot be read: {error.strerror}")])


def load_site(path: Path, only: Part | None = None) -> LoadedSite:
    """Read and validate a site file. Raises InputError.

    With `only`, just those keys are read. The others get their defaults, so a mistake in them does no harm.
    """
    tree = read_yaml(path)
    if not isinstance(tree.data, dict) or not tree.data:
        raise InputError.at(path, 1, "a site file is a set of keys, such as `site:` and `chargers:`")
    tree.data = _picked(tree.data, only)
    return LoadedSite(validated(tree, SiteFile), tree)


def _picked(data: object, only: Part | None) -> object:
    """Keep the wanted keys and near misses of them.

    A misspelt key must fail validation, because its default could name another ledger or port.
    """
    if not only or not isinstance(data, dict):
        return data
    near = (key for key in data if get_close_matches(key.lower()[:100], only, cutoff=0.75))
    return {key: _picked(data[key], only.get(key)) for key in near}


def site_of(keys: Mapping[str, object]) -> LoadedSite:
    """Validate a site that is given as Python data. Relative paths in it start from the working directory."""
    tree = Tree(Path("site"), dict(keys))
    return LoadedSite(validated(tree, SiteFile), tree)
