"""Whole tests, from making the case to its last cleanup."""

import asyncio
import unittest
from collections.abc import Iterator
from typing import Any

import aiohttp.test_utils
import tornado.testing

import asynctest_kit as kit
from asynctest_kit.compat import aiohttp as kit_aiohttp
from benchmarks import apps
from benchmarks.measure import Comparison, Work


def _tests(base: type[unittest.TestCase], **members: Any) -> Work:
    case = type("Case", (base,), members)

    def work(repeats: int) -> None:
        result = unittest.TestResult()
        for _ in range(repeats):
            case("test").run(result)
        if not result.wasSuccessful():
            raise RuntimeError((result.errors + result.failures)[0][1])

    return work


async def _await_once(self: object = None) -> None:
    await asyncio.sleep(0)


def _bare_loops(repeats: int) -> None:
    for _ in range(repeats):
        loop = asyncio.new_event_loop()
        loop.run_until_complete(_await_once())
        loop.close()


def _fetch(self: Any) -> None:
    self.assertEqual(self.fetch("/").body, apps.BODY)


async def _get(self: Any) -> None:
    async with self.client.get("/") as response:
        self.assertEqual(await response.read(), apps.BODY)


async def _get_application(self: object) -> Any:
    return apps.make_aiohttp()


def comparisons() -> Iterator[tuple[str, Comparison]]:
    """Yield each comparison under its name for the command line."""
    theirs = _tests(tornado.testing.AsyncTestCase, test=tornado.testing.gen_test(_await_once))
    yield (
        "async",
        Comparison(
            "An async test that awaits once",
            300,
            0.8,
            _tests(kit.AsyncTestCase, test=kit.gen_test(_await_once)),
            {"Tornado AsyncTestCase": theirs},
            {
                "IsolatedAsyncioTestCase": _tests(
                    unittest.IsolatedAsyncioTestCase, test=_await_once
                ),
                "floor: new loop, run, close": _bare_loops,
            },
        ),
    )
    for name, over, repeats, target in ("HTTP", "", 50, 0.75), ("HTTPS", " over TLS", 10, 0.2):
        base = f"Async{name}TestCase"
        theirs = _tests(
            getattr(tornado.testing, base), get_app=staticmethod(apps.make_tornado), test=_fetch
        )
        yield (
            name.lower(),
            Comparison(
                f"A live server test with one request{over}",
                repeats,
                target,
                _tests(getattr(kit, base), get_app=lambda self: apps.asgi, test=_fetch),
                {f"Tornado {base}": theirs},
                {},
            ),
        )
    members = {"get_application": _get_application, "test": _get}
    yield (
        "aiohttp",
        Comparison(
            "AioHTTPTestCase with one request",
            30,
            0.4,
            _tests(kit_aiohttp.AioHTTPTestCase, **members),
            {"aiohttp's own": _tests(aiohttp.test_utils.AioHTTPTestCase, **members)},
            {},
        ),
    )
