"""Share the tests out so that the workers finish together."""

from collections import Counter, deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from asynctest_kit.runner.collect.items import Item
from asynctest_kit.runner.collect.selection import stage, unit_name
from asynctest_kit.runner.core.private_apis import class_name

_BATCH_SECONDS = 0.05


class Job(NamedTuple):
    """An item, described so that any worker can find its own copy."""

    key: str
    #: Jobs with the same unit share a fixture, and go to one worker.
    unit: str
    module: str
    case_class: str
    ids: list[str]
    #: A worker never goes back to an earlier stage.
    stage: int = 0


def jobs_for(items: Sequence[Item], staged: bool) -> list[Job]:
    """Describe the items. A key ends in a count, because a test may be in the suite twice."""
    jobs, seen = [], Counter[str]()
    for item in items:
        cls, ids = type(item.test), item.ids()
        name = ids[0] if ids else class_name(cls)
        seen[name] += 1
        key = f"{name} {seen[name]}"
        job = Job(key, unit_name(item), cls.__module__, class_name(cls), ids)
        jobs.append(job._replace(stage=stage(item)) if staged else job)
    return jobs


class Schedule:
    """The jobs that no worker has yet. Those known to be slow go first, the rest in order."""

    def __init__(self, jobs: Sequence[Job], seconds: Mapping[str, float], workers: int) -> None:
        units: dict[tuple[int, str], list[Job]] = {}
        for job in jobs:
            units.setdefault((job.stage, job.unit), []).append(job)
        self._seconds = seconds
        self._units = deque(sorted(units.values(), key=self._place))
        self._workers = workers

    def __bool__(self) -> bool:
        return bool(self._units)

    def _place(self, unit: list[Job]) -> tuple[int, float]:
        return unit[0].stage, -sum(self._seconds.get(name, 0.0) for job in unit for name in job.ids)

    def take(self, last_size: int, last_seconds: float, stage: int = 0) -> list[Job]:
        """Return a worker's next batch, given how its last one went and what stage that was in.

        Quick tests go several at a time, which saves round trips. A batch stays small, because
        nobody can help with it if its tests turn out to be slow.
        """
        if self._units and self._units[0][0].stage < stage:
            return []  # these are a dead worker's, and the one that replaces it takes them
        affordable = int(last_size * _BATCH_SECONDS / max(last_seconds, 1e-6))
        size = min(affordable, 2 * last_size, 32, len(self._units) // (8 * self._workers))
        batch: list[Job] = []
        while self._units and len(batch) < max(size, 1):
            batch += self._units.popleft()
        return batch

    def give_back(self, jobs: Sequence[Job]) -> None:
        """Put a dead worker's jobs at the front."""
        if jobs:
            self._units.appendleft(list(jobs))
