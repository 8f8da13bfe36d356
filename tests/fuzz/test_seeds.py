import importlib
import random

import pytest

from tests.fuzz import TARGETS
from tests.fuzz.mutate import mutated


@pytest.mark.parametrize("name", TARGETS)
def test_a_target_takes_its_seeds_and_some_changes_to_them(name):
    target, rng = importlib.import_module(f"tests.fuzz.targets.{name}"), random.Random(1)
    seeds = target.seeds()
    for data in [*seeds, *(mutated(rng.choice(seeds), rng) for _ in range(30))]:
        target.feed(data)
