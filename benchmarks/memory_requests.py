"""One request in memory, on a client that is already open."""

import asyncio
import functools
from collections.abc import Callable, Coroutine, Iterator
from contextlib import AbstractAsyncContextManager, nullcontext
from typing import Any

import falcon.testing
import starlette.testclient
import werkzeug.test

import asynctest_kit as kit
from benchmarks import apps
from benchmarks.measure import Comparison, Work


def _check(body: bytes) -> None:
    if body != apps.BODY:
        raise RuntimeError(f"The app answered {body!r}.")


def _get(client: Any, number: int) -> Any:
    return client.get(f"/items/{number}")


def _post(client: Any, number: int) -> Any:
    headers = {"X-Id": str(number)}
    return client.post("/items", json={"id": number}, params={"q": "tea"}, headers=headers)


def _requests(make_client: Callable[[], Any], body: str = "content") -> Work:
    def work(repeats: int) -> None:
        with make_client() as client:
            for number in range(repeats):
                _check(getattr(_get(client, number), body))

    return work


def _on_a_loop(main: Callable[[int], Coroutine[Any, Any, None]]) -> Work:
    return lambda repeats: asyncio.run(main(repeats))


def _awaited(
    make_client: Callable[[], AbstractAsyncContextManager[Any]], request: Callable[[Any, int], Any]
) -> Work:
    async def main(repeats: int) -> None:
        async with make_client() as client:
            for number in range(repeats):
                _check((await request(client, number)).content)

    return _on_a_loop(main)


def _direct_wsgi(repeats: int) -> None:
    for _ in range(repeats):
        _check(b"".join(apps.wsgi({}, lambda *start: None)))


async def _direct_asgi(repeats: int) -> None:
    async def send(event: dict[str, Any]) -> None:
        _check(event.get("body", apps.BODY))

    for _ in range(repeats):
        await apps.asgi({"type": "http"}, None, send)


def comparisons() -> Iterator[tuple[str, Comparison]]:
    """Yield each comparison under its name for the command line."""
    wsgi: Any = apps.wsgi
    asgi: Any = apps.asgi
    conductor = functools.partial(falcon.testing.ASGIConductor, asgi)
    peers = {
        "Falcon TestClient": _requests(lambda: nullcontext(falcon.testing.TestClient(wsgi))),
        "Werkzeug Client": _requests(lambda: nullcontext(werkzeug.test.Client(wsgi)), "data"),
    }
    yield (
        "wsgi",
        Comparison(
            "One in-memory WSGI request",
            1000,
            0.6,
            _requests(lambda: kit.TestClient(wsgi)),
            peers,
            {"floor: a direct call": _direct_wsgi},
        ),
    )
    yield (
        "asgi",
        Comparison(
            "One awaited in-memory ASGI request",
            1000,
            1.2,
            _awaited(lambda: kit.AsyncTestClient(asgi, transport="memory"), _get),
            {"Falcon ASGIConductor": _awaited(conductor, _get)},
            {"floor: a direct call": _on_a_loop(_direct_asgi)},
        ),
    )
    yield (
        "asgi-post",
        Comparison(
            "The same with a JSON body, a query and a new value in a header",
            1000,
            1.5,
            _awaited(lambda: kit.AsyncTestClient(asgi, transport="memory"), _post),
            {"Falcon ASGIConductor": _awaited(conductor, _post)},
            {},
        ),
    )
    yield (
        "asgi-sync",
        Comparison(
            "One in-memory ASGI request from synchronous code",
            200,
            None,
            _requests(lambda: kit.TestClient(asgi)),
            {"Starlette TestClient": _requests(lambda: starlette.testclient.TestClient(asgi))},
            {},
        ),
    )
