"""Times the control step against its budget of 50 ms: python -m tests.benchmarks.control"""

import gc
import random
import statistics
import time

from gateway.control.connector_state import ConnectorState
from gateway.control.layout import Layout
from gateway.control.memory import ControlMemory
from gateway.control.state import DeviceState, Snapshot, Targets, Timed
from gateway.control.step import control_step
from gateway.sitefile.schema import SiteFile


def step_times_ms(count):
    """Every charger has a car, the main fuse and the rows both bind, and the building's load keeps changing."""
    rng, phases = random.Random(1), ["L1", "L2", "L3"] * 2
    rows = [{"id": f"row{r}", "fuse_a": rng.choice([63, 100, 160]), "parent": "park"} for r in range(count // 10)]
    chargers = [
        {"id": f"CP{n}", "max_kw": 22, "circuit": f"row{n // 10}", "wiring": phases[n % 3 :][:3]} for n in range(count)
    ]
    site = SiteFile.model_validate(
        {
            "site": {"fuse_a": 10 * count, "reserve_a": 3 * count},
            "circuits": [{"id": "park", "fuse_a": 12 * count}, *rows],
            "chargers": chargers,
            "meters": [{"id": "main", "role": "grid", "mqtt": {"topic": "main"}}],
        }
    )
    layout, memory, meter, times_ms = Layout(site), ControlMemory(), DeviceState(stale_s=5), []
    connectors = [ConnectorState((charger.id, 1), session=1, reachable=True, fallback_a=6) for charger in site.chargers]
    for now_s in range(200):
        for connector in connectors:
            connector.current_a, connector.measured_s = (connector.allowed_a(now_s, 32),) * 3, now_s
        cars_a = sum(connector.current_a[0] for connector in connectors)
        meter.current_a = [Timed(cars_a + count * rng.uniform(1, 1 + now_s % 50 / 25), now_s) for _ in range(3)]
        snapshot = Snapshot(now_s, {"": 8.0 * count}, 0, 0, connectors, {"main": meter})
        started = time.perf_counter()
        commands, memory = control_step(layout, snapshot, Targets(), memory)
        times_ms.append(1000 * (time.perf_counter() - started))
        for connector in connectors:
            if (limit_a := commands.cars[connector.key][0]) != connector.allowed_a(now_s, 32):
                connector.grant(limit_a, now_s)
    return times_ms


if __name__ == "__main__":
    gc.freeze()  # as the daemon does
    gc.set_threshold(100_000, 10, 10)
    for count in (10, 100, 1000):
        times_ms = step_times_ms(count)
        p99 = statistics.quantiles(times_ms, n=100)[98]
        print(f"{count:5} chargers: median {statistics.median(times_ms):5.1f} ms, p99 {p99:5.1f} ms, budget 50 ms")
