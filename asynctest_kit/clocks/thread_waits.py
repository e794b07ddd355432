"""Tell a thread that waits for work from one that is at work, by its stack."""

import enum
import queue
import select
import threading
from collections.abc import Iterator
from types import FrameType, ModuleType

from asynctest_kit.clocks import drivers, private_apis
from asynctest_kit.clocks.blocked_call import blocked_call, is_in_a_loop
from asynctest_kit.introspection.private_apis import is_notified
from asynctest_kit.introspection.thread_states import ThreadState, idle_functions, state_at


class Wait(enum.Enum):
    """What a thread is doing, as far as a virtual clock cares."""

    #: Running, sleeping, or in a wait that ends by itself or that we don't understand.
    WORKING = enum.auto()
    #: A pool's worker with no job.
    IDLE = enum.auto()
    #: Waiting without a timeout for another thread.
    PARKED = enum.auto()
    #: Waiting for another thread again and again, each time with a timeout.
    POLLING = enum.auto()
    #: Waiting for a socket or a pipe.
    LISTENING = enum.auto()
    #: The same in select(), where C code may have sent a request that Python didn't see.
    SELECTING = enum.auto()


_LOCK = type(threading.Lock())
_POLLERS = ("select.poll", "select.epoll", "select.kqueue")
_READS = {"recv", "recv_into", "recvfrom", "recvfrom_into", "recvmsg", "_accept"}
# Their loops only repeat a wait that ended too early.
_PLUMBING = ("threading", "queue", "selectors", "multiprocessing.connection")
_ANYIO_WORKER = ("anyio._backends._asyncio", "WorkerThread.run")
# The subprocess that the second one waits for holds the clock by itself.
_LISTENERS = {("socketserver", "serve_forever"), ("asyncio.unix_events", "_do_waitpid")}


def wait_at(frame: FrameType | None) -> Wait:
    """Return what a thread is doing whose innermost frame is `frame`."""
    state = state_at(frame)
    if frame is None or state is not ThreadState.BUSY:
        return Wait.PARKED if state is ThreadState.PARKED else Wait.IDLE
    if _module(frame) == "threading":
        return _in_threading(frame)
    caller = next((each for each in _outwards(frame) if _module(each) not in _PLUMBING), frame)
    if (has_jobs := _process_pool_has_jobs(caller)) is not None:
        return Wait.WORKING if has_jobs else Wait.PARKED
    if (_module(caller), caller.f_code.co_name) in _LISTENERS or drivers.is_listening(frame):
        return Wait.LISTENING
    wait = _in_c(frame, caller)
    if wait in (Wait.LISTENING, Wait.SELECTING) and _expects_input(frame):
        return Wait.WORKING
    return wait


def _in_threading(frame: FrameType) -> Wait:
    name = frame.f_code.co_qualname
    if name == "Thread.run" and drivers.is_poller(private_apis.target_module(frame)):
        return Wait.LISTENING
    # A timed wait for an Event, a Semaphore or a Future is most often a pause in some work.
    caller = frame.f_back
    if name != "Condition.wait" or caller is None or is_notified(frame):
        return Wait.WORKING
    is_pause = _module(caller) in ("threading", "concurrent.futures._base")
    return Wait.POLLING if not is_pause and _repeats(frame) else Wait.WORKING


def _in_c(frame: FrameType, caller: FrameType) -> Wait:
    if _module(frame) == "selectors" and frame.f_code.co_name == "select":
        is_timed = frame.f_locals.get("timeout") not in (None, -1)
        # Another event loop has a timeout only while it has a timer, which is work to come.
        polls = _repeats(frame) and not _module(caller).startswith("asyncio.")
        return Wait.SELECTING if polls or not is_timed else Wait.WORKING
    if (call := blocked_call(frame)) is None:
        return Wait.WORKING
    name, owner, kind = call.name, call.owner, type(call.owner)
    if name == "get" and issubclass(kind, queue.SimpleQueue):
        if not queue.SimpleQueue.empty(owner):  # type: ignore[arg-type]
            return Wait.WORKING
        if not call.arguments:
            return Wait.PARKED
        return Wait.POLLING if _repeats(frame) else Wait.WORKING
    if name == "acquire" and kind is _LOCK and not call.arguments:
        return Wait.PARKED if _LOCK.locked(owner) else Wait.WORKING  # type: ignore[arg-type]
    if owner is select or f"{kind.__module__}.{kind.__name__}" in _POLLERS:
        is_timed = call.arguments > (3 if owner is select else 0)
        return Wait.SELECTING if not is_timed or _repeats(frame) else Wait.WORKING
    is_os_read = name == "read" and isinstance(owner, ModuleType)
    return Wait.LISTENING if name in _READS or is_os_read else Wait.WORKING


def _expects_input(frame: FrameType) -> bool:
    """Tell whether a wait for I/O is part of some work, so that the input is sure to come."""
    for each in _outwards(frame):
        module = _module(each)
        if _runs_jobs(each) or drivers.is_driver(module):
            return True
        if module.startswith("multiprocessing.") and private_apis.has_multiprocessing_children():
            return True
    return False


def _process_pool_has_jobs(caller: FrameType) -> bool | None:
    if _module(caller) == "multiprocessing.pool" and caller.f_code.co_name == "_wait_for_updates":
        caller = caller.f_back or caller
    return private_apis.process_pool_has_jobs(caller)


def _repeats(frame: FrameType) -> bool:
    """Tell whether the wait in `frame` is inside a loop of the thread's, or of its job's."""
    for each in _outwards(frame):
        if _runs_jobs(each):
            break
        if _module(each) not in _PLUMBING and is_in_a_loop(each):
            return True
    return False


def _runs_jobs(frame: FrameType) -> bool:
    module, code = _module(frame), frame.f_code
    return (module, code.co_qualname) == _ANYIO_WORKER or (module, code.co_name) in idle_functions


def _outwards(frame: FrameType | None) -> Iterator[FrameType]:
    while frame is not None:
        yield frame
        frame = frame.f_back


def _module(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))
