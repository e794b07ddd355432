"""The error of a job is lost only if nobody awaits it, however asyncio reads the job's future."""

import asyncio

import pytest

from asynctest_kit import AsyncTestCase
from tests.inner import run


@pytest.mark.parametrize("is_awaited", [True, False])
def test_a_job_that_fails(is_awaited):
    class Case(AsyncTestCase):
        async def test(self):
            self.job = asyncio.get_running_loop().run_in_executor(None, int, "no number")
            await asyncio.wait([self.job])
            if is_awaited:
                with self.assertRaises(ValueError):
                    await self.job

    run(Case).check(*(["pass"] if is_awaited else ["error", "no number", "nobody awaited"]))
