"""Whole tests, from making the case to its last cleanup."""

import asyncio
import contextlib
import functools
import gc
import json
import time
import unittest
from collections.abc import Callable, Iterator
from typing import Any

import aiohttp.test_utils
import tornado.testing

import asynctest_kit as kit
from asynctest_kit.compat import aiohttp as kit_aiohttp
from benchmarks import apps
from benchmarks.measure import Comparison, Work

_DOCUMENT = json.dumps(
    [{"id": n, "name": f"item {n}", "tags": ["a", "b"], "owner": {"id": n}} for n in range(13_000)]
)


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


async def _sleep_once(self: object) -> None:
    await asyncio.sleep(0.001)


async def _many_tasks(self: object) -> None:
    await asyncio.gather(*(asyncio.create_task(_await_once()) for _ in range(10_000)))


async def _parse_json(self: object) -> None:
    await asyncio.sleep(0)
    json.loads(_DOCUMENT)


@contextlib.contextmanager
def _young_heap(size: int) -> Iterator[None]:
    """Turn the collector off, and then make this many objects, as a suite's imports would."""
    gc.disable()
    try:
        heap: list[list[None]] = [[] for _ in range(size)]
        yield
        del heap
    finally:
        gc.enable()


def _beside_tornado(
    title: str, test: Callable[..., Any], repeats: int, target: float
) -> Comparison:
    theirs = _tests(tornado.testing.AsyncTestCase, test=tornado.testing.gen_test(test))
    ours = _tests(kit.AsyncTestCase, test=kit.gen_test(test))
    return Comparison(title, repeats, target, ours, {"Tornado AsyncTestCase": theirs}, {})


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
    yield (
        "sleep",
        _beside_tornado("A test that sleeps once, in CPU time", _sleep_once, 40, 1.0)._replace(
            clock=time.process_time
        ),
    )
    yield "tasks", _beside_tornado("A test with 10,000 tasks", _many_tasks, 1, 1.15)
    yield "json", _beside_tornado("A test that parses 1 MB of JSON", _parse_json, 2, 1.1)
    for size in 300_000, 1_500_000:
        title = f"A short test, with the collector off and {size:,} live objects"
        comparison = _beside_tornado(title, _await_once, 100, 2.0)
        yield f"heap-{size}", comparison._replace(setting=functools.partial(_young_heap, size))
    others = {
        "IsolatedAsyncioTestCase": _tests(unittest.IsolatedAsyncioTestCase, test=_await_once),
        "floor: new loop, run, close": _bare_loops,
    }
    yield (
        "async",
        _beside_tornado("A test that awaits once", _await_once, 300, 0.9)._replace(others=others),
    )
    for name, over, repeats, target in ("HTTP", "", 50, 0.8), ("HTTPS", " over TLS", 10, 0.2):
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
