"""The rarer ways in which tasks, threads and signals end up around a test."""

import asyncio
import concurrent.futures
import gc
import signal
import socket
import subprocess
import sys
import threading
import time

import anyio
import pytest
import trio.testing

from asynctest_kit import AsyncTestCase, gen_test, get_async_test_timeout, settings
from asynctest_kit.clocks import outside_work
from asynctest_kit.core.running_test import current_test
from asynctest_kit.patches import replacing
from tests.inner import python, run


def explode(label="boom"):
    raise KeyError(label)


def test_the_timeout_flag_wins_over_the_environment(monkeypatch):
    monkeypatch.setitem(settings.command_line, "timeout", 7.0)
    assert get_async_test_timeout() == 7


def test_ctrl_c_inside_a_task_group_stops_the_run(backend):
    class Case(AsyncTestCase, backends=[backend]):
        async def test(self):
            self.addCleanup(done.append, "cleanup")
            raise BaseExceptionGroup("a task group", [KeyError(), KeyboardInterrupt()])

    done = []
    with pytest.raises(KeyboardInterrupt):
        run(Case)
    assert done == ["cleanup"]


@pytest.mark.parametrize("is_async", [False, True])
@pytest.mark.parametrize("handler", [signal.default_int_handler, signal.SIG_IGN], ids=["", "nohup"])
def test_ctrl_c_in_a_callback_stops_the_run(backend, is_async, handler, request):
    previous = signal.signal(signal.SIGINT, handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))

    def press():
        raise KeyboardInterrupt

    async def press_later():
        press()

    class Case(AsyncTestCase, backends=[backend]):
        async def test(self):
            self.addCleanup(done.append, "cleanup")
            self.io_loop.add_callback(press_later if is_async else press)
            await anyio.sleep_forever()

    done = []
    with pytest.raises(KeyboardInterrupt):
        run(Case)
    assert done == ["cleanup"]


def test_a_long_list_of_other_errors_is_cut_short():
    class Case(AsyncTestCase):
        async def test(self):
            for number in range(25):
                asyncio.get_running_loop().call_soon(explode, number)
            await asyncio.sleep(0)
            self.fail("its own")

    assert run(Case).check("fail", "its own", "... and 5 more").report.count("Also:") == 20


def test_a_long_list_of_leaks_is_cut_short():
    class Case(AsyncTestCase, check_leaks=True):
        def test(self):
            sockets.extend(socket.socket() for _ in range(33))

    sockets = []
    run(Case).check("fail", "... and 3 more")
    for each in sockets:
        each.close()


def test_a_failure_is_found_among_very_many_futures():
    class Case(AsyncTestCase):
        async def test(self):
            loop = asyncio.get_running_loop()
            self.failed = loop.create_future()
            self.failed.set_exception(KeyError("the needle"))
            for _ in range(3):
                self.hay = [loop.create_future() for _ in range(11_000)]
                gc.collect(0)

    run(Case).check("error", "the needle")


def test_one_expected_error_that_reaches_two_futures_counts_once():
    class Case(AsyncTestCase):
        async def test(self):
            loop, error = asyncio.get_running_loop(), KeyError()
            with self.expect_background_error(KeyError) as caught:
                self.futures = [loop.create_future() for _ in range(3)]
                for future, each in zip(
                    self.futures, [error, error, OSError("other")], strict=True
                ):
                    future.set_exception(each)
            self.assertEqual(caught.exceptions, [error])

    assert "KeyError" not in run(Case).check("error", "OSError: other").report


def test_an_older_threads_error_is_not_the_tests(monkeypatch):
    printed, go = [], threading.Event()
    monkeypatch.setattr(threading, "excepthook", lambda hooked: printed.append(hooked.exc_type))
    older = threading.Thread(target=lambda: go.wait() and explode())
    older.start()

    class Case(AsyncTestCase):
        def test(self):
            go.set()
            older.join()

    run(Case).check("pass")
    assert printed == [KeyError]


def test_without_strict_a_callbacks_error_is_printed(capsys):
    class Case(AsyncTestCase, backends=["trio"], strict=False):
        def test(self):
            self.io_loop.add_callback(explode)

    run(Case).check("pass")
    assert "Exception in a callback:" in capsys.readouterr().err


def test_an_error_in_a_finaliser_still_reaches_pythons_hook():
    done = python(
        "-c",
        """
import asynctest_kit
class Broken:
    def __del__(self): raise KeyError("in a finaliser")
class Case(asynctest_kit.AsyncTestCase):
    def test(self): Broken()
asynctest_kit.main()
""",
    )
    assert done.returncode == 0
    assert "KeyError: 'in a finaliser'" in done.stdout


def test_a_cancellation_between_phases_reaches_the_next_one():
    class Case(AsyncTestCase):
        async def asyncSetUp(self):
            self.task = asyncio.current_task()

        def test(self):
            self.task.cancel()
            self.wait()

        async def asyncTearDown(self):
            await asyncio.Event().wait()

    run(Case).check("error", "CutShort")


def test_a_task_that_is_made_in_the_last_round_raises_no_warning(recwarn, caplog):
    class Case(AsyncTestCase):
        async def test(self):
            def restart():
                self.newest = asyncio.ensure_future(asyncio.sleep(0))
                asyncio.get_running_loop().call_soon(restart)

            restart()

    run(Case).check("pass")
    gc.collect()
    assert "destroyed" not in caplog.text
    assert [str(each.message) for each in recwarn] == []


def test_a_trio_task_that_only_the_end_of_the_run_can_cancel_is_named():
    async def stubborn():
        with trio.CancelScope(shield=True):
            await trio.sleep_forever()

    class Case(AsyncTestCase, backends=["trio"]):
        async def test(self):
            trio.lowlevel.spawn_system_task(stubborn, name="the stubborn one")

    run(Case).check("fail", "Abandoned", "the stubborn one")


def test_a_crashed_trio_system_task_fails_its_test_and_no_other():
    async def crash():
        explode("in a system task")

    class Case(AsyncTestCase, backends=["trio"]):
        async def test_1(self):
            trio.lowlevel.spawn_system_task(crash)
            await trio.testing.wait_all_tasks_blocked()

        async def test_2(self):
            await trio.lowlevel.checkpoint()

    run(Case).check("error pass", "in a system task")


def test_a_yielded_job_may_finish_after_its_trio_test(caplog):
    job = concurrent.futures.Future()

    class Case(AsyncTestCase, backends=["trio"]):
        @gen_test(timeout=0.05)
        def test(self):
            yield job

    run(Case).check("fail", "timed out")
    job.set_result(None)
    assert caplog.messages == []


def test_a_thread_may_run_the_tests_loop():
    class Case(AsyncTestCase):
        def test(self):
            loop = self.io_loop.asyncio_loop
            with concurrent.futures.ThreadPoolExecutor() as pool:
                job = pool.submit(loop.run_until_complete, asyncio.sleep(0, "result"))
            self.assertEqual(job.result(), "result")

    run(Case).check("pass")


def test_an_own_run_of_the_loop_that_blocks_is_interrupted():
    class Case(AsyncTestCase, timeout=0.1):
        def test(self):
            self.io_loop.add_callback(time.sleep, 3600)
            self.io_loop.asyncio_loop.run_forever()

    run(Case).check("fail", "The run of the loop timed out")


def test_waiting_for_idle_comes_before_a_jump_on_trio():
    class Case(AsyncTestCase, backends=["trio"], virtual_time=True):
        async def test(self):
            with trio.fail_after(60):
                await trio.testing.wait_all_tasks_blocked()
            self.assertEqual(self.clock.time(), 0)

    run(Case).check("pass")


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_virtual_time_where_the_system_shows_less_than_linux(backend, monkeypatch):
    monkeypatch.setattr(outside_work, "_SEES_RUN_QUEUE", False)

    class Case(AsyncTestCase, backends=[backend], virtual_time=True):
        async def test(self):
            release = threading.Event()
            self.addCleanup(release.set)
            threading.Thread(target=release.wait).start()
            with anyio.fail_after(600):
                await anyio.to_thread.run_sync(time.sleep, 0.05)
                self.enterContext(subprocess.Popen([sys.executable, "-c", ""]))
            await anyio.sleep(3600)
            self.assertGreater(self.clock.time(), 3600)

    run(Case).check("pass")
    monkeypatch.delattr("os.waitid")
    run(Case).check("pass")


def test_virtual_time_passes_over_unix_and_datagram_sockets(tmp_path):
    class Case(AsyncTestCase, virtual_time=True):
        async def test(self):
            self.enterContext(socket.create_server(str(tmp_path / "s"), family=socket.AF_UNIX))
            datagrams = self.enterContext(socket.socket(type=socket.SOCK_DGRAM))
            datagrams.bind(("127.0.0.1", 0))
            datagrams.setblocking(False)
            datagrams.sendmsg([b"to itself"], [], 0, datagrams.getsockname())
            await asyncio.sleep(3600)
            self.assertEqual(self.clock.time(), 3600)

    run(Case).check("pass")


def test_patches_nest_and_leave_a_later_one_of_someone_elses():
    class Owner:
        def method(self): ...

    owner = Owner()
    outer, inner = (replacing.shadow(owner, "method", value) for value in ("outer", "inner"))
    inner()
    assert owner.method == "outer"
    owner.method = "theirs"
    inner()
    outer()
    assert owner.method == "theirs"


def test_ctrl_c_in_set_up_runs_the_cleanups_but_not_teardown():
    class Case(AsyncTestCase):
        def setUp(self):
            self.addCleanup(done.append, "cleanup")
            raise KeyboardInterrupt

        def tearDown(self):
            done.append("teardown")

        def test(self):
            pass

    done = []
    with pytest.raises(KeyboardInterrupt):
        run(Case)
    assert done == ["cleanup"]


def test_a_callback_that_meets_a_cancellation_is_no_error():
    class Case(AsyncTestCase):
        async def test(self):
            future = asyncio.get_running_loop().create_future()
            future.add_done_callback(asyncio.Future.result)
            future.cancel()

    run(Case).check("pass")


def test_a_check_that_cannot_start_leaves_no_hook_behind(monkeypatch):
    class Case(AsyncTestCase, check_leaks=True):
        def test(self):
            pass

    hook = threading.excepthook
    monkeypatch.setattr(sys, "set_coroutine_origin_tracking_depth", explode)
    run(Case).check("error", "KeyError")
    assert (threading.excepthook, current_test()) == (hook, None)
