"""The jobs that have been given to a thread pool, and that no worker has started yet.

A worker that has been handed a job still looks idle, and asleep, until it gets the GIL. So the
threads' stacks alone can't tell whether work is about to begin.
"""

import functools
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from asynctest_kit.introspection.real_time import now
from asynctest_kit.patches.replacing import replace

_submitted_at: dict[Future[Any], float] = {}


@functools.cache
def start_tracking() -> None:
    """Note each job from now on, for the rest of the process."""
    submit: Callable[..., Future[Any]] = ThreadPoolExecutor.submit

    @functools.wraps(submit)
    def noting(*args: Any, **kwargs: Any) -> Future[Any]:
        job = submit(*args, **kwargs)
        _submitted_at[job] = now()
        job.add_done_callback(_forget)
        return job

    replace(ThreadPoolExecutor, "submit", noting)


def _forget(job: Future[Any]) -> None:
    _submitted_at.pop(job, None)


def any_waiting(since: float) -> bool:
    """Tell whether a job that was submitted at the moment `since`, or later, has yet to start."""
    return any(at >= since and not job.running() for job, at in _submitted_at.copy().items())
