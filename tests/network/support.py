"""A fake app, and a way to run one test that has a network."""

from asynctest_kit import AsyncTestCase
from tests.inner import run

ANSWER = b"the whole answer"


class App:
    """Answers any request or WebSocket message with ANSWER, and keeps each scope."""

    def __init__(self):
        self.scopes = []

    async def __call__(self, scope, receive, send):
        if scope["type"] == "lifespan":
            return
        self.scopes.append(scope)
        if scope["type"] == "websocket":
            await receive()
            await send({"type": "websocket.accept"})
            while (await receive())["type"] == "websocket.receive":
                scope["messages"] = scope.get("messages", 0) + 1
                await send({"type": "websocket.send", "bytes": ANSWER})
            return
        while (await receive()).get("more_body"):
            pass
        headers = [(b"content-length", b"%d" % len(ANSWER))]
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        await send({"type": "http.response.body", "body": ANSWER})


def outcome(backend="asyncio", **options):
    """Run the decorated function as the test of an AsyncTestCase, and give its results."""

    def decorate(test):
        class Case(AsyncTestCase, backends=(backend,), **{"timeout": 30, **options}):
            test_it = test

        return run(Case)

    return decorate


def passes(backend="asyncio", **options):
    """Like `outcome`, for a test that must pass."""
    return lambda test: outcome(backend, **options)(test).check("pass")
