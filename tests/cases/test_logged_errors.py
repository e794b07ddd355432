"""Errors that a loop library logs: which are lost errors, and which still reach the log."""

import asyncio
import gc
import logging

import pytest

from asynctest_kit import AsyncTestCase, tally
from asynctest_kit.core.errors import LostErrorWarning
from tests.inner import run


async def stubborn():
    try:
        yield
    except GeneratorExit:
        yield


def test_a_generator_that_refused_to_close_is_not_blamed_again(backend):
    class Case(AsyncTestCase, backends=[backend]):
        async def test_1_the_test_heard_of_it(self):
            self.generator = stubborn()
            await anext(self.generator)
            with self.assertRaisesRegex(RuntimeError, "ignored GeneratorExit"):
                await self.generator.aclose()

        async def test_2_nobody_did(self):
            self.generator = stubborn()
            await anext(self.generator)

    run(Case).check("pass error", "ignored GeneratorExit")


async def crash():
    raise KeyError("lost")


@pytest.mark.parametrize("name", ["asyncio", "uvloop"])
def test_under_warn_a_test_of_the_log_still_passes(name):
    class Case(AsyncTestCase, backends=[name], strict="warn"):
        async def test(self):
            with self.assertLogs("asyncio") as logs:
                await asyncio.wait([asyncio.create_task(crash())])
                gc.collect()
            [record] = logs.records
            self.assertIn("Task exception was never retrieved", record.getMessage())
            with self.assertNoLogs("asyncio"), self.expect_background_error(ZeroDivisionError):
                asyncio.get_running_loop().call_soon(divmod, 1, 0)
                await asyncio.sleep(0)

    with pytest.warns(LostErrorWarning, match="KeyError"):
        run(Case).check("pass")
    assert tally.take()["warned"] == 1


def test_under_warn_an_error_is_shown_once_if_logging_is_not_set_up(monkeypatch, capsys):
    monkeypatch.setattr(logging.getLogger("asyncio"), "propagate", False)

    class Case(AsyncTestCase, strict="warn"):
        async def test(self):
            asyncio.get_running_loop().call_soon(divmod, 1, 0)
            await asyncio.sleep(0)

    with pytest.warns(LostErrorWarning, match="ZeroDivisionError"):
        run(Case).check("pass")
    tally.take()
    assert "ZeroDivisionError" not in capsys.readouterr().err
