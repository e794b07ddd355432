"""A test that takes the clock in hand meets none of the delays that a schedule chose before."""

import anyio
import httpx

from asynctest_kit import AsyncTestCase
from tests.inner import run
from tests.network.support import App


def passes(backend, **options):
    def decorate(program):
        class Case(AsyncTestCase, backends=[backend], timeout=3, **{"explore": 40, **options}):
            test = program

        run(Case).check("pass")

    return decorate


async def settle():
    for _ in range(5):
        await anyio.lowlevel.checkpoint()


async def nap(seconds, ended):
    await anyio.sleep(seconds)
    ended.append(seconds)


def test_a_slow_sleep_ends_on_time_and_no_sooner(backend):
    @passes(backend)
    async def test(self):
        ended = []
        async with anyio.create_task_group() as group:
            group.start_soon(nap, 0.1, ended)
            await settle()
            self.clock.autojump = False
            if (left := 0.1 - self.clock.time()) > 0:  # unless the loop was busy for that long
                self.clock.advance(left / 2)
                await settle()
                self.assertEqual(ended, [])
                self.clock.advance(left / 2)
            await settle()
            self.assertEqual(ended, [0.1])


def test_advance_ends_a_slow_sleep_while_the_clock_jumps_too(backend):
    @passes(backend)
    async def test(self):
        ended = []
        async with anyio.create_task_group() as group:
            group.start_soon(nap, 0.1, ended)
            await settle()
            self.clock.advance(0.1)
            await settle()
            self.assertEqual(ended, [0.1])


def test_a_slow_job_still_ends(backend):
    @passes(backend)
    async def test(self):
        async with anyio.create_task_group() as group:
            group.start_soon(anyio.to_thread.run_sync, int)
            await anyio.sleep(0.0001)
            self.clock.autojump = False


def test_a_slow_host_still_answers(backend):
    @passes(backend, explore=25)
    async def test(self):
        async def ask():
            try:
                await client.get("http://pay.test")
            except httpx.TransportError:
                pass
            finally:
                group.cancel_scope.cancel()

        host = await self.network.serve("http://pay.test", App(), flaky=True)
        async with httpx.AsyncClient(verify=False) as client, anyio.create_task_group() as group:
            group.start_soon(ask)
            await anyio.sleep(0.0001)
            self.clock.autojump = False
            if any("silent" in each for each in self._kit_attempt.schedule.story):
                host.down()
