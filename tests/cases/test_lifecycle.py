import asyncio
import contextlib
import contextvars
import gc
import signal
import threading
import unittest
import weakref

import anyio
import pytest
import uvloop
from tornado.ioloop import IOLoop

from asynctest_kit import AsyncTestCase
from tests.inner import Events, run

VARIABLE = contextvars.ContextVar("variable", default="unset")


def phases(base, **options):
    events = []

    @contextlib.asynccontextmanager
    async def resource():
        events.append("enter")
        yield "value"
        events.append("exit")

    async def async_cleanup():
        events.append("async cleanup")

    class Case(base, **options):
        def setUp(self):
            events.append("setUp")
            self.addCleanup(events.append, "cleanup")

        async def asyncSetUp(self):
            events.append(await self.enterAsyncContext(resource()))

        async def test(self):
            events.append("test")
            self.addAsyncCleanup(async_cleanup)

        async def asyncTearDown(self):
            events.append("asyncTearDown")

        def tearDown(self):
            events.append("tearDown")

    return Case, events


def test_phases_run_in_the_standard_librarys_order(backend):
    theirs, wanted = phases(unittest.IsolatedAsyncioTestCase)
    ours, events = phases(AsyncTestCase, backends=[backend])
    run(theirs, ours).check("pass pass")
    assert events == wanted


def test_one_task_and_one_context_span_the_phases(backend):
    tasks = []

    class Case(AsyncTestCase, backends=[backend]):
        def setUp(self):
            assert VARIABLE.get() == "unset"
            self.token = VARIABLE.set("setUp")
            self.io_loop.run_sync(self.note_task)

        async def note_task(self):
            tasks.append(anyio.get_current_task().id)

        async def asyncSetUp(self):
            await self.note_task()
            VARIABLE.reset(self.token)
            self.token = VARIABLE.set("asyncSetUp")
            self.addAsyncCleanup(self.note_task)

        def test_a(self):
            assert VARIABLE.get() == "asyncSetUp"
            VARIABLE.reset(self.token)
            VARIABLE.set("body")

        test_b = test_a

        async def asyncTearDown(self):
            assert VARIABLE.get() == "body"

    run(Case).check("pass pass")
    assert len(tasks) == 6
    assert len(set(tasks[:3])) == 1
    assert VARIABLE.get() == "unset"


def test_the_loop_can_be_run_from_a_context_of_the_users(backend):
    class Case(AsyncTestCase, backends=[backend]):
        def test(self):
            self.io_loop.run_sync(anyio.lowlevel.checkpoint)
            inner = contextvars.copy_context()
            inner.run(VARIABLE.set, "inner")
            assert inner.run(self.io_loop.run_sync, VARIABLE.get) == "inner"
            assert self.io_loop.run_sync(VARIABLE.get) == "unset"

    run(Case).check("pass")


@pytest.mark.parametrize("failing", ["nothing", "setUp", "test", "tearDown", "cleanup"])
def test_the_loop_is_current_in_set_up_and_always_closed(failing):
    loops = []

    def step(name):
        assert name != failing

    class Case(AsyncTestCase):
        def setUp(self):
            loops.append(asyncio.get_event_loop())
            assert loops[-1] is self.io_loop.asyncio_loop
            self.addCleanup(step, "cleanup")
            step("setUp")

        def test_a(self):
            step("test")

        test_b = test_a

        def tearDown(self):
            step("tearDown")

    run(Case).check("pass pass" if failing == "nothing" else "fail fail")
    assert loops[0] is not loops[1]
    assert all(loop.is_closed() for loop in loops)


def test_the_current_loop_is_put_back():
    class Case(AsyncTestCase):
        def test(self):
            assert asyncio.get_event_loop() is not outer

    with contextlib.closing(asyncio.new_event_loop()) as outer:
        asyncio.set_event_loop(outer)
        try:
            run(Case).check("pass")
            assert asyncio.get_event_loop() is outer
        finally:
            asyncio.set_event_loop(None)


def test_leftovers_are_cancelled_and_generators_closed(backend):
    events = []

    async def worker():
        try:
            await anyio.sleep_forever()
        finally:
            events.append("task")

    async def numbers():
        try:
            yield 1
        finally:
            events.append("generator")

    class Case(AsyncTestCase, backends=[backend]):
        async def test(self):
            self.io_loop.add_callback(worker)
            self.numbers = numbers()
            await anext(self.numbers)

    run(Case).check("pass")
    assert events == ["task", "generator"]


def test_a_teardown_may_cancel_all_tasks_and_wait_for_them(caplog):
    class Case(AsyncTestCase):
        async def test(self):
            self.task = asyncio.create_task(asyncio.sleep(1000))

        def tearDown(self):
            loop = self.io_loop.asyncio_loop
            tasks = asyncio.all_tasks(loop)
            assert tasks == {self.task}
            self.task.cancel()
            loop.run_until_complete(asyncio.wait(tasks))
            loop.close()

    run(Case).check("pass")
    gc.collect()
    assert "name='the test'" not in caplog.text


def test_do_cleanups_in_a_test_leaves_the_loop_open():
    class Case(AsyncTestCase):
        def test(self):
            done = []
            self.addAsyncCleanup(done.append, 1)
            self.doCleanups()
            assert self.io_loop.run_sync(done.copy) == [1]

    run(Case).check("pass")


def test_debug_raises_and_tidies_up(backend):
    case, events = phases(AsyncTestCase, backends=[backend])

    class Case(case):
        async def test(self):
            raise KeyError

    test = Case("test")
    with pytest.raises(KeyError):
        test.debug()
    assert events[-4:] == ["asyncTearDown", "tearDown", "exit", "cleanup"]
    assert "closed" in repr(test.io_loop)


def test_a_test_can_be_driven_by_hand():
    test = AsyncTestCase()
    with pytest.raises(AttributeError, match="isn't open yet"):
        test.stop()
    test.setUp()
    test.io_loop.add_callback(test.stop, 1)
    assert test.wait() == 1
    assert test.doCleanups()
    assert test.io_loop.asyncio_loop.is_closed()


@pytest.mark.parametrize("sender", ["the body", "a thread"])
def test_ctrl_c_cancels_the_body_and_runs_the_cleanups_in_its_task(backend, sender):
    events = []
    main = threading.get_ident()

    class Case(AsyncTestCase, backends=[backend]):
        async def asyncSetUp(self):
            await self.enterAsyncContext(anyio.create_task_group())
            self.addAsyncCleanup(self.note, "cleanup")

        async def note(self, name):
            await anyio.lowlevel.checkpoint()
            events.append((name, anyio.get_current_task().id))

        async def test_a(self):
            try:
                if sender == "the body":
                    signal.raise_signal(signal.SIGINT)
                threading.Timer(0.1, signal.pthread_kill, (main, signal.SIGINT)).start()
                await anyio.sleep_forever()
            finally:
                events.append(("body", anyio.get_current_task().id))

        async def asyncTearDown(self):
            await self.note("teardown")

        def test_b(self):
            events.append(("next test", None))

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run(Case)
    finally:
        signal.signal(signal.SIGINT, previous)
    names, tasks = zip(*events, strict=True)
    assert names == ("body", "teardown", "cleanup")
    assert len(set(tasks)) == 1


def test_a_cancelled_set_up_keeps_the_body_from_running():
    class Case(AsyncTestCase):
        async def asyncSetUp(self):
            raise asyncio.CancelledError

        def test(self):
            raise KeyError

    assert "KeyError" not in run(Case).check("error", "CutShort").report


def test_a_returned_value_is_deprecated():
    class Case(AsyncTestCase):
        async def test(self):
            return 1

    with pytest.warns(DeprecationWarning, match="not None") as caught:
        run(Case).check("pass")
    assert caught[0].filename == __file__


def test_a_finished_test_is_freed_without_the_collector():
    class Case(AsyncTestCase):
        async def test(self):
            self.addAsyncCleanup(asyncio.sleep, 0)

    test, result = Case("test"), Events()
    gc.disable()
    try:
        test.run(result)
        references = weakref.ref(test), weakref.ref(test.io_loop.asyncio_loop)
        del test
        assert [each() for each in references] == [None, None]
    finally:
        gc.enable()
    result.check("pass")


class TestOwnLoops:
    @staticmethod
    def loops_of(make):
        loops = []

        class Case(AsyncTestCase):
            def get_new_ioloop(self):
                self.made = make(super())
                return self.made

            async def test_a(self):
                loops.append(asyncio.get_running_loop())
                assert getattr(self.made, "asyncio_loop", self.made) is loops[-1]
                self.io_loop.add_callback(asyncio.sleep, 1000)

            test_b = test_a

        run(Case).check("pass pass")
        return loops

    @pytest.mark.parametrize(
        "make",
        [
            lambda parent: asyncio.new_event_loop(),
            lambda parent: uvloop.new_event_loop(),
            lambda parent: IOLoop(make_current=False),
            lambda parent: parent.get_new_ioloop(),
        ],
    )
    def test_a_new_loop_is_closed(self, make):
        first, second = self.loops_of(make)
        assert first is not second
        assert first.is_closed() and second.is_closed()

    def test_a_shared_loop_stays_open_with_its_own_tasks(self):
        with contextlib.closing(asyncio.new_event_loop()) as shared:
            older = shared.create_task(asyncio.sleep(1000))
            assert self.loops_of(lambda parent: shared) == [shared, shared]
            assert asyncio.all_tasks(shared) == {older}
            assert shared.get_exception_handler() is shared.get_task_factory() is None
            older.cancel()
            shared.run_until_complete(asyncio.wait([older]))

    def test_a_singleton_made_on_first_use_stays_open(self):
        made = []

        def singleton(parent):
            if not made:
                made.append(asyncio.new_event_loop())
            return made[0]

        assert self.loops_of(singleton) == made * 2
        assert not made[0].is_closed()
        made[0].close()

    def test_the_parents_loop_may_be_passed_on(self, backend):
        class Case(AsyncTestCase, backends=[backend]):
            def get_new_ioloop(self):
                return super().get_new_ioloop()

            async def test_a(self):
                await anyio.sleep(0)

            test_b = test_a

        run(Case).check("pass pass")

    def test_loop_factory(self):
        class Case(AsyncTestCase):
            loop_factory = uvloop.new_event_loop

            async def test(self):
                assert isinstance(asyncio.get_running_loop(), uvloop.Loop)

        run(Case).check("pass")

    @pytest.mark.parametrize(
        ("make", "options", "message"),
        [
            (lambda: None, {}, "Return an asyncio loop"),
            (asyncio.new_event_loop, {"backends": ["trio"]}, "runs on trio"),
            (asyncio.new_event_loop, {"virtual_time": True}, "needs the kit's own loop"),
        ],
    )
    def test_a_loop_that_cannot_work_is_explained(self, make, options, message):
        class Case(AsyncTestCase, **options):
            get_new_ioloop = staticmethod(make)

            def test(self):
                pass

        run(Case).check("error", message)
