"""What a test, or an example of a property, takes with it as it ends, and what it must leave."""

import asyncio

import anyio
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from asynctest_kit import AsyncTestCase
from tests.inner import run

three_examples = settings(database=None, deadline=None, phases=[Phase.generate], max_examples=3)


async def take_a_job(jobs):
    [job] = await asyncio.gather(asyncio.wait_for(jobs.get(), 60))
    return job


def loop_with_a_task_factory():
    loop = asyncio.new_event_loop()
    loop.set_task_factory(lambda loop, work, **options: asyncio.Task(work, loop=loop, **options))
    return loop


@pytest.mark.parametrize(
    ("strict", "name", "factory"),
    [
        (False, "asyncio", None),
        (False, "uvloop", None),
        (True, "asyncio", loop_with_a_task_factory),
    ],
)
def test_what_a_task_in_the_classs_group_waits_for_lives_on(strict, name, factory):
    class Case(AsyncTestCase, backends=[name], loop_scope="class", strict=strict):
        loop_factory = factory

        @classmethod
        async def asyncSetUpClass(cls):
            cls.group = await cls.enterAsyncClassContext(asyncio.TaskGroup())
            cls.jobs, cls.tasks = asyncio.Queue(), []

        async def test_1(self):
            self.tasks.append(self.group.create_task(take_a_job(self.jobs)))
            self.tasks.append(asyncio.create_task(take_a_job(self.jobs)))
            await anyio.wait_all_tasks_blocked()

        async def test_2(self):
            guest, own = self.tasks
            self.jobs.put_nowait("job")
            assert own.cancelled()
            assert await guest == "job"

    run(Case).check("pass pass")


@pytest.mark.parametrize("strict", [True, False])
def test_what_a_worker_from_set_up_waits_for_outlives_an_example(strict):
    class Case(AsyncTestCase, strict=strict):
        async def asyncSetUp(self):
            self.jobs = asyncio.Queue()
            self.worker = asyncio.create_task(self.work())

        async def work(self):
            while True:
                (await take_a_job(self.jobs)).set()

        @three_examples
        @given(st.integers())
        async def test(self, n):
            assert not self.worker.done()
            self.jobs.put_nowait(done := asyncio.Event())
            await done.wait()

    run(Case).check("pass")


def test_what_a_task_in_a_group_from_set_up_waits_for_outlives_an_example():
    guests, own = [], []

    class Case(AsyncTestCase):
        async def asyncSetUp(self):
            self.group = await self.enterAsyncContext(asyncio.TaskGroup())

        @three_examples
        @given(st.integers())
        async def test(self, n):
            assert not any(task.done() for task in guests)
            assert all(task.cancelled() for task in own)
            guests.append(self.group.create_task(take_a_job(asyncio.Queue())))
            own.append(asyncio.create_task(take_a_job(asyncio.Queue())))

        def tearDown(self):
            for task in guests:
                task.cancel()

    run(Case).check("pass")
    assert len(guests) == 3


def test_what_a_librarys_task_waits_for_outlives_an_example():
    library, workers = {"asyncio": asyncio}, []
    source = "async def work():\n await asyncio.gather(asyncio.Event().wait())"
    exec(compile(source, "/site-packages/pool.py", "exec"), library)

    class Case(AsyncTestCase):
        @three_examples
        @given(st.integers())
        async def test(self, n):
            assert not any(task.done() for task in workers)
            workers.append(asyncio.create_task(library["work"]()))

    run(Case).check("pass")
    assert len(workers) == 3


def test_an_example_drops_the_timers_that_it_set_through_tornado():
    ioloop = pytest.importorskip("tornado.ioloop")

    class Case(AsyncTestCase, virtual_time=True):
        @three_examples
        @given(st.integers())
        async def test(self, n):
            await asyncio.sleep(2)
            loop = ioloop.IOLoop.current()
            loop.call_later(1, self.fail, "call_later of the example before")
            loop.add_timeout(loop.time() + 1, self.fail, "add_timeout of the example before")

    run(Case).check("pass")
