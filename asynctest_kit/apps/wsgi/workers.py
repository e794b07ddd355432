"""Worker threads for WSGI calls, kept for the whole process so that no test pays to start one.

anyio's worker threads belong to one loop, so each test would start and stop one. That takes a live
WSGI test with one request from 1.7 ms to 2.1 ms, or from 0.9 to 1.1 of Tornado's time.

The pool has no upper limit, as an app may call itself. Its threads are daemons, so a call that
never returns cannot keep the process alive.
"""

import contextvars
import os
import queue
import threading
from collections.abc import Callable
from functools import partial

from asynctest_kit.core.running_test import current_test
from asynctest_kit.introspection.thread_states import idle_functions

#: A thread that finds this many others idle ends.
MAX_IDLE = 8

_Inbox = queue.SimpleQueue[tuple[Callable[[], object], Callable[[], object]]]
_idle: list[_Inbox] = []


def run_in_thread(job: Callable[[], object], then: Callable[[], object]) -> None:
    """Call `job`, which must not raise, on a worker and in a copy of the caller's context.

    `then` is called once the worker is free for another job.
    """
    try:
        inbox = _idle.pop()
    except IndexError:
        inbox = queue.SimpleQueue()
        name = "asynctest-kit WSGI worker"
        threading.Thread(target=_work, args=(inbox,), name=name, daemon=True).start()
    job = partial(contextvars.copy_context().run, job)
    test = current_test()
    if test is None or test.loop.clock is None:
        return inbox.put((job, then))
    # Until the worker wakes it looks idle, and a virtual clock would jump past the job.
    woken = threading.Lock()
    woken.acquire()
    inbox.put((partial(_announce, woken.release, job), then))
    woken.acquire()


def _announce(began: Callable[[], object], job: Callable[[], object]) -> None:
    began()
    job()


def _work(inbox: _Inbox) -> None:
    wanted = True
    while wanted:
        job, then = inbox.get()
        job()
        if wanted := len(_idle) < MAX_IDLE:
            _idle.append(inbox)
        then()
        del job, then


idle_functions.add((__name__, _work.__name__))
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)
