"""On a Python that lacks a mechanism, the kit imports, warns once, and checks what it still can.

Each test takes a name away in a new process, and then runs some samples of the self-check.
"""

import asyncio
import json
import sys
import types
import warnings

import pytest

from asynctest_kit import AsyncTestCase, fallbacks
from asynctest_kit.backends.asyncio import private_apis as of_asyncio
from asynctest_kit.backends.trio import private_apis as of_trio
from tests.inner import python, run

SCRIPT = """
import asyncio, gc, sys, threading, warnings
{change}
from asynctest_kit.self_check.child import judge, load_samples
import json, pathlib
samples = load_samples(pathlib.Path(sys.argv[1]))
samples = [each for each in samples if any(word in each.__doc__ for word in {words!r})]
verdicts = {{each.__doc__: judge(each, "asyncio")[0] for each in samples}}
print("\\n" + json.dumps(verdicts))
"""

NO_GENERATIONS = """
every = gc.get_objects
gc.get_objects = lambda generation=None: sorted(every(), key=id)
"""
NO_POLICIES = """
for module in asyncio, asyncio.events:
    del module.get_event_loop_policy, module.set_event_loop_policy
current = [None]
def get_event_loop():
    if current[0] is None:
        raise RuntimeError
    return current[0]
asyncio.get_event_loop = get_event_loop
asyncio.set_event_loop = lambda loop: current.__setitem__(0, loop)
vars(asyncio.events).pop("_get_event_loop_policy", None)
asyncio.set_event_loop(mine := asyncio.SelectorEventLoop())
import atexit
atexit.register(lambda: mine.close() if current == [mine] else print("The loop was not put back."))
"""
PYTHON_FUTURES = """
for name in [name for name in sys.modules if name.startswith("asyncio")]:
    del sys.modules[name]
sys.modules["_asyncio"] = None
import asyncio
"""
RENAMED = """
import inspect
def rename(cls, old):
    for name, method in list(vars(cls).items()):
        if inspect.isfunction(method) and old in method.__code__.co_names:
            names = tuple(each + "_2" * (each == old) for each in method.__code__.co_names)
            method.__code__ = method.__code__.replace(co_names=names)
"""
INHERITED_CONTEXT = """
import contextvars, functools
start = threading.Thread.start
def start_in_context(thread):
    thread.run = functools.partial(contextvars.copy_context().run, thread.run)
    start(thread)
threading.Thread.start = start_in_context
"""
ERRORS = ("task that", "forgotten")
NO_ACTIVE_THREADS = """
sys.modules["threading"] = type(sys)("threading")
vars(sys.modules["threading"]).update(vars(threading))
del sys.modules["threading"]._active
"""
NO_SECOND_TIME = """
import importlib.util as util
real = util.module_from_spec
util.module_from_spec = lambda spec: type(sys)("time") if spec.name == "time" else real(spec)
"""

# What is changed, the samples to run, those that then go wrong, and a part of each warning.
# Changes share a process where they can, as starting one is most of the cost.
CHANGES = {
    "free-threaded": (
        [NO_GENERATIONS, INHERITED_CONTEXT, "sys._is_gil_enabled = lambda: False"],
        (*ERRORS, "shared", "check_leaks", "in memory"),
        [],
        ["PYTHON_GIL=1"],
    ),
    "no policies": ([NO_POLICIES], ERRORS, [], []),
    "what costs no check": (
        [
            PYTHON_FUTURES,
            # From Python 3.14, asyncio itself needs that name.
            "if sys.version_info < (3, 14): del asyncio.futures._PyFuture",
            "rename(asyncio.selector_events.BaseSelectorEventLoop, '_csock')",
            NO_ACTIVE_THREADS,
        ],
        (*ERRORS, "virtual"),
        [],
        [],
    ),
    "asyncio's names": (
        [
            PYTHON_FUTURES,
            "del asyncio.Future._log_traceback",
            "rename(asyncio.TaskGroup, '_errors')",
            "del asyncio._register_task, asyncio._unregister_task",
        ],
        ERRORS,
        ["lost error: task that is referenced"],
        ["while it is still referenced", "when the group is left", "the test's own task"],
    ),
    "the interpreter's names": (
        [
            "rename(threading.Condition, '_waiters')",
            NO_SECOND_TIME,
            "del warnings._warn_unawaited_coroutine",
            "sys.modules['ctypes'] = None",
        ],
        (*ERRORS, "virtual", "in memory"),
        ["forgotten await: dropped", "virtual time: all clocks"],
        ["just been woken", '"all" is an error', "without an await", "copy of the test's context"],
    ),
    "no SIGURG": (["import signal; del signal.SIGURG"], ["Python code"], [], ["system call"]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CHANGES)
def test_without_a_mechanism(name, tmp_path):
    changes, words, lost, effects = CHANGES[name]
    script = SCRIPT.format(change="\n".join([RENAMED, *changes]), words=words)
    done = python("-W", "error::RuntimeWarning", "-c", script, tmp_path)
    assert done.returncode == 0, done.stdout
    [verdicts] = (json.loads(line) for line in done.stdout.splitlines() if line.startswith("{"))
    assert verdicts
    assert [check for check, verdict in verdicts.items() if verdict != "ok"] == lost, done.stdout
    assert done.stdout.count("FallbackWarning") == len(effects), done.stdout
    assert [done.stdout.count(each) for each in effects] == [1] * len(effects), done.stdout


def test_the_watchdogs_look_at_other_threads_also_warns_without_the_gil():
    done = python(
        "-c",
        "import bdb, sys; sys._is_gil_enabled = lambda: False\n"
        "from asynctest_kit.introspection.debugger import is_paused; is_paused(); is_paused()",
    )
    assert (done.returncode, done.stdout.count("PYTHON_GIL=1")) == (0, 1), done.stdout


def test_last_work_is_done_without_the_hook_for_threads():
    done = python(
        "-c",
        "import threading; from asynctest_kit import exiting\n"
        "hooks = threading._threading_atexits; del threading._threading_atexits\n"
        "exiting.before_threads_are_joined(lambda: print('the last work'))\n"
        "threading._threading_atexits = hooks",
    )
    assert "waits without a limit for threads" in done.stdout
    assert done.stdout.endswith("the last work\n")


def test_the_exit_hooks_of_thread_pools_run_once():
    done = python(
        "-c",
        "import threading; from asynctest_kit import exiting\n"
        "threading._register_atexit(print, 'a hook'); threading._register_atexit(int)\n"
        "threading.Thread(target=threading.Event().wait, daemon=True).start()\n"
        "exiting.limit_waits_at_exit()",
    )
    assert done.stdout == "a hook\n"


def test_a_warning_is_given_once_and_never_raised(monkeypatch):
    monkeypatch.setattr(fallbacks, "_warned", set())
    with warnings.catch_warnings(record=True, action="error") as shown:
        assert not fallbacks.has_names(sys, "sys", "path absent", "it is off")
        assert not fallbacks.has_names(sys, "sys", "absent", "it is off")
        assert fallbacks.has_names(sys, "sys", "path argv", "that is off")
    [only] = shown
    assert "this Python has no sys.absent, so it is off." in str(only.message)


def test_the_wake_up_of_a_proactor_loop_is_not_work():
    class Proactor(asyncio.SelectorEventLoop):
        _proactor = None

        def _loop_self_reading(self, future=None):
            pass

    loop = Proactor()
    loop.call_soon(loop._loop_self_reading, None)
    assert not of_asyncio.has_ready_callbacks(loop)
    loop.call_soon(int)
    assert of_asyncio.has_ready_callbacks(loop)
    loop.close()


def test_the_sockets_that_trio_watches_on_windows(monkeypatch):
    def thing(**attributes):
        return type("Thing", (), attributes)()

    ffi = thing(cast=lambda self, kind, handle: handle.number)
    monkeypatch.setitem(sys.modules, "trio._core._windows_cffi", types.SimpleNamespace(ffi=ffi))
    waits = {thing(number=n): thing(read_task=f"task {n}", write_task=None) for n in (7, 8)}
    runner = thing(
        io_manager=thing(_afd_waiters=waits),
        entry_queue=thing(wakeup=thing(wakeup_sock=thing(fileno=lambda self: 8))),
    )
    assert of_trio.watched_descriptors(thing(_runner=runner)) == {7: "task 7"}


def test_a_shared_loop_follows_the_warning_filters_of_each_test():
    """Only with -X context_aware_warnings could it keep those of its set-up."""

    class Case(AsyncTestCase, loop_scope="class"):
        @classmethod
        async def asyncSetUpClass(cls):
            pass

        def run(self, result):
            with warnings.catch_warnings(action=self.id().rpartition("_")[2]):
                return super().run(result)

        async def test_1_ignore(self):
            warnings.warn("an error for this test", stacklevel=1)

        test_2_error = test_1_ignore

    run(Case).check("pass error", "an error for this test")


def test_the_warning_of_a_forgotten_await_may_be_expected():
    class Case(AsyncTestCase):
        async def test(self):
            with self.assertWarns(RuntimeWarning):
                asyncio.sleep(0)
            with pytest.warns(RuntimeWarning):
                asyncio.sleep(0)

    run(Case).check("pass")


def test_a_shielded_task_may_be_awaited_after_its_shield_is_cancelled():
    async def crash():
        raise KeyError("shielded")

    class Case(AsyncTestCase):
        async def test_a_awaits_it(self):
            asyncio.shield(task := asyncio.create_task(self.slowly())).cancel()
            with self.assertRaises(KeyError):
                await task

        async def test_b_does_not(self):
            asyncio.shield(task := asyncio.create_task(self.slowly())).cancel()
            await asyncio.wait([task])

        async def slowly(self):
            await asyncio.sleep(0.001)
            await crash()

    run(Case).check("pass error", "shielded")
