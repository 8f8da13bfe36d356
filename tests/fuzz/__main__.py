"""python -m tests.fuzz [--seconds 60] [TARGET ...]. What a run learns and finds is kept in .fuzz/TARGET."""

import argparse
import importlib
import multiprocessing
import random
import sys
from pathlib import Path

import atheris

from tests.fuzz import TARGETS
from tests.fuzz.mutate import mutated

HANG_SECONDS, MEMORY_MB, LONGEST_BYTES = 10, 1024, 16384


def mutate(data, most_bytes, seed):
    rng = random.Random(seed)
    return atheris.Mutate(data, most_bytes) if rng.random() < 0.3 else mutated(data, rng)[:most_bytes]


def fuzz(name, seconds):
    with atheris.instrument_imports(include=["gateway", "optimizer", "protocols"], enable_loader_override=False):
        target = importlib.import_module(f"tests.fuzz.targets.{name}")
    (corpus := Path(".fuzz", name, "corpus")).mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(target.seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)
    options = {"max_total_time": seconds, "timeout": HANG_SECONDS, "rss_limit_mb": MEMORY_MB, "max_len": LONGEST_BYTES}
    options |= {"artifact_prefix": f"{corpus.parent}/", "verbosity": 0, "print_final_stats": 1}
    flags = [f"-{key}={value}" for key, value in options.items()]
    atheris.Setup([name, str(corpus), *flags], target.feed, custom_mutator=mutate)
    atheris.Fuzz()


def holds(name, seconds):
    print(f"== {name}", flush=True)
    (process := multiprocessing.Process(target=fuzz, args=(name, seconds))).start()  # libFuzzer ends its process
    process.join()
    return process.exitcode == 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", metavar="TARGET", default=TARGETS, help=", ".join(TARGETS))
    parser.add_argument("--seconds", type=int, default=60, help="for each target")
    given = parser.parse_args()
    failed = [name for name in given.targets if not holds(name, given.seconds)]
    sys.exit(f"findings in: {', '.join(failed)}" if failed else 0)
