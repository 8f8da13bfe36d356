"""Runs the sites' ADMM agents, either in this process or in groups on the workers of a Dask cluster."""

import logging
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from copy import copy
from dataclasses import dataclass
from itertools import cycle
from operator import itemgetter
from typing import Any

from optimizer.errors import SolverError
from optimizer.fleet.agent import Agent
from optimizer.problem import Problem
from protocols.errors import InputError

_MAX_GROUP_SIZE = 50
_CONNECT_S = 10
_NO_WORKER_S = 120
_LOCAL_SETTINGS = {
    "distributed.worker.profile.enabled": False,
    "distributed.scheduler.work-stealing": False,  # a group that moves loses its solvers' warm starts
    # By Dask's default, each solve would hand its memory back to the system and fetch it again.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**28,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
}
_Group = tuple[dict[int, Agent], dict[int, Any]]  # the agents, and their last answers
_Arguments = Mapping[int, tuple[Any, ...]]


def _new_group(problems: dict[int, tuple[str, str]], typical_price: float) -> _Group:
    """Create an agent for each site, from its name and its problem as JSON."""
    agents = {}
    for index, (name, text) in problems.items():
        try:
            agents[index] = Agent(Problem.model_validate_json(text), typical_price)
        except SolverError as error:
            raise SolverError(f"{name}: {error}") from None
    return agents, {}


@dataclass(frozen=True, repr=False)  # Dask names a task by its text, which takes longer than the solves
class _Call:
    """A call of one `Agent` method on some agents of a group.

    It is an object because Dask would search plain lists and dicts for futures.
    """

    method: Callable[..., Any]
    arguments: _Arguments

    def __call__(self, group: _Group) -> _Group:
        """Return the group after the call. `group` itself is unchanged, so that Dask can repeat the task."""
        changed = {index: copy(group[0][index]) for index in self.arguments}
        return group[0] | changed, {i: self.method(agent, *self.arguments[i]) for i, agent in changed.items()}


def _serialised(problems: Mapping[str, Problem]) -> dict[int, tuple[str, str]]:
    return {index: (name, problem.model_dump_json()) for index, (name, problem) in enumerate(problems.items())}


class LocalSites:
    """A pool that runs all agents in this process, one after another."""

    def __init__(self, problems: Mapping[str, Problem], typical_price: float) -> None:
        self._group = _new_group(_serialised(problems), typical_price)

    def call(self, method: Callable[..., Any], arguments: _Arguments) -> dict[int, Any]:
        self._group = _Call(method, arguments)(self._group)
        return self._group[1]


class DaskSites:
    """A pool that runs the agents in groups on Dask workers.

    Each group is a chain of futures, one for each call. Dask keeps the last result on the worker that made it, and if
    that worker dies, runs the chain again on another.
    """

    def __init__(self, client: Any, problems: Mapping[str, Problem], typical_price: float) -> None:
        self._client, texts = client, _serialised(problems)
        self._await_worker()
        threads = sum(client.nthreads().values()) or 1
        count = min(len(texts), threads * max(2, math.ceil(len(texts) / _MAX_GROUP_SIZE / threads)))
        # Assign by size, back and forth, to even out the groups, since a round lasts as long as its slowest worker.
        order = sorted(texts, key=lambda index: -len(texts[index][1]))
        self._group_of = dict(zip(order, cycle([*range(count), *reversed(range(count))]), strict=False))
        parts: list[dict[int, tuple[str, str]]] = [{} for _ in range(count)]
        for index, group in self._group_of.items():
            parts[group][index] = texts[index]
        self._groups = [client.submit(_new_group, part, typical_price, pure=False) for part in parts]

    def _await_worker(self) -> None:
        try:
            self._client.wait_for_workers(1, timeout=_NO_WORKER_S)
        except TimeoutError:
            raise OSError(f"the scheduler has had no worker for {_NO_WORKER_S} s") from None

    def call(self, method: Callable[..., Any], arguments: _Arguments) -> dict[int, Any]:
        """Call `method` on each agent that `arguments` has an entry for, and return the answers by site index."""
        from distributed import KilledWorker, wait

        parts: dict[int, dict[int, tuple[Any, ...]]] = {}
        for index, values in arguments.items():
            parts.setdefault(self._group_of[index], {})[index] = values
        answers = []
        for group, part in parts.items():
            self._groups[group] = self._client.submit(_Call(method, part), self._groups[group], pure=False)
            answers.append(self._client.submit(itemgetter(1), self._groups[group], pure=False))
        while True:
            try:
                wait(answers, timeout=_CONNECT_S)
                found = {index: answer for part in self._client.gather(answers) for index, answer in part.items()}
                return {index: found[index] for index in arguments}
            except TimeoutError:
                self._await_worker()
            except KilledWorker:
                raise OSError("one group of sites has ended several workers; do they have enough memory?") from None


@contextmanager
def dask_client(scheduler: str | None, workers: int) -> Iterator[Any]:
    """Connect to the scheduler at this address or, without one, start a local cluster on loopback."""
    import dask
    from distributed import Client, LocalCluster

    logging.getLogger("distributed").setLevel(logging.ERROR)
    with ExitStack() as stack:
        if scheduler is None:
            stack.enter_context(dask.config.set(_LOCAL_SETTINGS))
            options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": 0, "silence_logs": logging.ERROR}
            scheduler = stack.enter_context(LocalCluster(n_workers=workers, threads_per_worker=1, **options))
        try:
            client = stack.enter_context(Client(scheduler, timeout=_CONNECT_S))
        except ValueError as error:
            raise InputError(f"--scheduler: {error}") from None
        except OSError:
            raise OSError(f"no Dask scheduler answers at {scheduler}") from None
        yield client
