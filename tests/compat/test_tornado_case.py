"""compat.tornado's AsyncTestCase: its loop, stop and wait, and the class options."""

import asyncio
import contextvars
import gc
import logging
import socket
import threading
import unittest

import pytest
from tornado import gen
from tornado.ioloop import IOLoop, PeriodicCallback

from asynctest_kit.compat.tornado import AsyncTestCase, ExpectLog, gen_test
from tests.inner import run


def run_one(test, **options):
    return run(type("Case", (AsyncTestCase,), {"test": test}, **options))


def test_each_test_has_a_current_io_loop_that_closes_in_tear_down():
    seen = []

    class Case(AsyncTestCase):
        def test_a(self):
            assert isinstance(self.io_loop, IOLoop)
            assert IOLoop.current() is self.io_loop
            self.watched = socket.socket()
            self.io_loop.add_handler(self.watched, print, IOLoop.READ)
            seen.append(self.io_loop)

        test_b = test_a

        def tearDown(self):
            super().tearDown()
            assert self.io_loop.asyncio_loop.is_closed()
            assert self.watched.fileno() == -1

    run(Case).check("pass pass")
    assert seen[0] is not seen[1]


def test_set_up_may_choose_a_loop_which_then_stays_open():
    loop = asyncio.new_event_loop()

    class Case(AsyncTestCase):
        def setUp(self):
            asyncio.set_event_loop(loop)
            super().setUp()

        def get_new_ioloop(self):
            return IOLoop.current()

        @gen_test
        async def test_a(self):
            assert asyncio.get_running_loop() is loop

        test_b = test_a

    try:
        run(Case).check("pass pass")
        assert not loop.is_closed()
        assert loop.get_exception_handler() is None
    finally:
        asyncio.set_event_loop(None)
        loop.close()


def test_a_loop_of_the_wrong_kind_is_refused():
    class Case(AsyncTestCase):
        def get_new_ioloop(self):
            return "a loop"

        def test(self):
            pass

    run(Case).check("error", "must be a Tornado IOLoop", "get_new_ioloop")


def test_a_context_variable_spans_set_up_and_tear_down():
    variable = contextvars.ContextVar("variable")

    class Case(AsyncTestCase):
        def setUp(self):
            super().setUp()
            self.token = variable.set(1)

        @gen_test
        async def test(self):
            assert variable.get() == 1

        def tearDown(self):
            variable.reset(self.token)
            super().tearDown()

    run(Case).check("pass")


def test_a_failed_set_up_closes_the_loop():
    loops = []

    class Case(AsyncTestCase):
        def setUp(self):
            super().setUp()
            loops.append(self.io_loop.asyncio_loop)
            raise LookupError("no database")

        def test(self):
            pass

    run(Case).check("error", "no database")
    assert loops[0].is_closed()


def test_a_case_may_be_driven_by_hand():
    case = AsyncTestCase()
    for _ in range(2):
        case.setUp()
        case.io_loop.add_callback(case.stop, 7)
        assert case.wait() == 7
        case.tearDown()
        assert case.io_loop.asyncio_loop.is_closed()


def test_async_phases_and_cleanups_run():
    events = []

    async def note(event):
        await asyncio.sleep(0)
        events.append(event)

    class Case(AsyncTestCase):
        async def setUp(self):
            super().setUp()
            await note("setUp")

        async def asyncSetUp(self):
            await note("asyncSetUp")

        def test_a(self):
            self.addCleanup(note, "cleanup")

        def test_b(self):
            self.addAsyncCleanup(lambda: note("async cleanup"))

    run(Case).check("pass pass")
    assert events == ["setUp", "asyncSetUp", "cleanup", "setUp", "asyncSetUp", "async cleanup"]


def test_a_cleanup_that_can_no_longer_be_awaited_is_an_error():
    def test(self):
        self.addCleanup(lambda: asyncio.sleep(0))

    run_one(test).check("error", "addAsyncCleanup")


def test_a_leftover_task_that_fails_as_it_is_cancelled_fails_the_test():
    async def careless():
        try:
            await asyncio.Event().wait()
        finally:
            raise LookupError("in finally")

    @gen_test
    async def test(self):
        self.task = asyncio.create_task(careless())
        await asyncio.sleep(0)

    run_one(test).check("error", "in finally")
    run_one(test, strict=True).check("error", "in finally")


def test_queued_callbacks_are_dropped_at_the_end():
    ran = []
    run_one(lambda self: self.io_loop.add_callback(ran.append, 1)).check("pass")
    assert ran == []


def test_a_test_that_would_not_run_is_an_error():
    async def coroutine(self):
        pass

    def generator(self):
        yield

    async def async_generator(self):
        yield

    run_one(coroutine).check("error", "should be decorated with @gen_test")
    run_one(generator).check("error", "should be decorated with @gen_test")
    run_one(async_generator).check("error", "none of it ran")
    run_one(lambda self: 42).check("error", "Return value from test method ignored: 42")


class StopAndWait(AsyncTestCase):
    def test_values(self):
        self.stop(1)
        assert self.wait(lambda: False) == 1
        self.io_loop.add_callback(self.stop, colour="red")
        assert self.wait() == {"colour": "red"}
        with pytest.raises(TypeError, match="not both"):
            self.stop(1, colour="red")

    def test_condition(self):
        ticks = []

        def tick():
            ticks.append(len(ticks))
            self.stop(ticks[-1])
            self.io_loop.add_callback(tick)

        self.io_loop.add_callback(tick)
        assert self.wait(lambda: len(ticks) == 3) == 2
        assert ticks == [0, 1, 2]

    def test_stop_from_a_thread(self):
        thread = threading.Thread(target=self.stop, args=["done"])
        self.io_loop.add_callback(thread.start)
        assert self.wait() == "done"
        thread.join()

    def test_a_refused_second_start_does_not_hang_the_wait(self):
        def start_again():
            self.assertRaises(RuntimeError, self.io_loop.start)
            self.stop("refused")

        self.io_loop.add_callback(start_again)
        assert self.wait() == "refused"

    def test_a_timeout_shows_what_was_stuck(self):
        async def forgets_to_stop():
            await asyncio.Event().wait()

        self.io_loop.add_callback(forgets_to_stop)
        with pytest.raises(AssertionError, match="Async operation timed out") as caught:
            self.wait(timeout=0.2)
        assert "forgets_to_stop" in str(caught.value)

    def test_a_failed_assertion_in_a_callback_is_raised(self):
        self.io_loop.add_callback(self.assertEqual, 1, 2)
        with ExpectLog("tornado.application", "Exception in callback .*assertEqual"):
            with pytest.raises(AssertionError, match="1 != 2"):
                self.wait(timeout=60)

    def test_another_error_is_only_logged_if_the_wait_ends(self):
        self.io_loop.add_callback(lambda: 1 / 0)
        self.io_loop.call_later(0.01, self.stop, "ended")
        with ExpectLog("tornado.application", "Exception in callback"):
            assert self.wait() == "ended"

    def test_another_error_explains_a_timeout(self):
        self.io_loop.add_callback(lambda: 1 / 0)
        with ExpectLog("tornado.application", "Exception in callback"):
            with pytest.raises(ZeroDivisionError) as caught:
                self.wait(timeout=0.2)
        assert "timed out" in caught.value.__notes__[0]

    @gen_test
    async def test_wait_is_refused_in_async_code(self):
        with pytest.raises(RuntimeError, match="await the result"):
            self.wait()


def test_strict_sees_errors_that_tornado_only_logs():
    async def crash():
        raise LookupError("lost")

    def waits(self):
        self.io_loop.add_callback(crash)
        self.wait(timeout=60)

    @gen_test
    async def awaits(self):
        self.io_loop.spawn_callback(crash)
        await gen.sleep(0.01)

    logging.disable()
    try:
        run_one(awaits).check("pass")
        run_one(awaits, strict=True).check("error", "LookupError: lost", "an IOLoop callback")
        run_one(waits, strict=True).check("error", "LookupError: lost")
    finally:
        logging.disable(logging.NOTSET)


def test_virtual_time_moves_tornados_clock_too():
    @gen_test
    async def test(self):
        start, ticks = self.io_loop.time(), []
        hourly = PeriodicCallback(lambda: ticks.append(1), 3_600_000)
        hourly.start()
        await gen.sleep(5.5 * 3600)
        hourly.stop()
        assert len(ticks) == 5
        assert self.io_loop.time() - start == pytest.approx(5.5 * 3600)
        assert self.clock.time() == self.io_loop.asyncio_loop.time()

    run_one(test, virtual_time=True).check("pass")


def test_backends():
    @gen_test
    async def test(self):
        assert type(asyncio.get_running_loop()).__module__.startswith(self.backend)
        assert IOLoop.current() is self.io_loop

    result = run_one(test, backends=("asyncio", "trio", "uvloop"))
    result.check("pass skip pass", "Tornado needs asyncio")


def test_check_leaks():
    kept = []

    def leaks(self):
        kept.append(socket.socket())
        self.io_loop.add_handler(kept[0], print, IOLoop.READ)
        self.io_loop.remove_handler(kept[0])

    def tidy(self):
        self.addCleanup(socket.socket().close)

    run_one(leaks, check_leaks=True).check("fail", "socket")
    kept.pop().close()
    run_one(tidy, check_leaks=True).check("pass")


def test_a_class_may_share_its_loop():
    class Case(AsyncTestCase, loop_scope="class"):
        @classmethod
        async def asyncSetUpClass(cls):
            cls.shared = IOLoop.current()

        @gen_test
        async def test_a(self):
            assert self.io_loop is self.shared is IOLoop.current()

        test_b = test_a

    run(Case).check("pass pass")
    assert Case.shared.asyncio_loop.is_closed()


def test_nothing_is_logged_or_kept_after_a_test(caplog):
    @gen_test
    async def test(self):
        self.task = asyncio.create_task(asyncio.sleep(60))

    run_one(test).check("pass")
    gc.collect()
    assert caplog.text == ""


def test_a_base_further_along_gets_its_set_up_and_tear_down():
    events = []

    class Base(unittest.TestCase):
        def setUp(self):
            events.append("setUp")

        def tearDown(self):
            events.append("tearDown")

    class Case(AsyncTestCase, Base):
        def test(self):
            events.append("test")

    run(Case).check("pass")
    assert events == ["setUp", "test", "tearDown"]
