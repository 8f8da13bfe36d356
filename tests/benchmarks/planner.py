"""Times the planner beside the exact mixed-integer model: python -m tests.benchmarks.planner"""

import argparse
import resource
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from optimizer.planner import make_plan
from tests.benchmarks.sites import depot, home, learned_depot

SITES = {
    "home": home,
    "home, sell above buy": partial(home, sell_above_buy=True),
    "depot-100": partial(depot, 100),
    "depot-1000": partial(depot, 1000),
    "learned-100": partial(learned_depot, 100),
    "learned-1000": partial(learned_depot, 1000),
}


def measure(name, seed, exact, limit_s):
    problem = SITES[name](seed)
    planning = problem.planning.model_copy(update={"time_limit_seconds": limit_s})
    plan = make_plan(problem.model_copy(update={"planning": planning}), exact=exact)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    return (
        f"{plan.plan_seconds:7.2f} s {megabytes:5} MB {plan.objective:10.3f}{'' if plan.optimal else ' (not proven)'}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--limit", type=float, default=120, help="seconds for each solve")
    parser.add_argument("--fast-only", action="store_true")
    options = parser.parse_args()
    print(f"{'':28}{'fast path: time, memory, cost':35}exact model")
    for name in SITES:
        for seed in range(1, options.seeds + 1):
            cells = []
            # The exact model of a thousand chargers takes too long to be of use.
            for exact in (False,) if options.fast_only or name.endswith("1000") else (False, True):
                with ProcessPoolExecutor(1) as fresh:  # so that each peak of memory is its own
                    cells.append(fresh.submit(measure, name, seed, exact, options.limit).result())
            print(f"{name:21} #{seed}  {'      '.join(cells)}", flush=True)


if __name__ == "__main__":
    main()
