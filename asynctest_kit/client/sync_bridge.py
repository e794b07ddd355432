"""Run the clients' coroutines from synchronous code: on a loop, or with none."""

from collections.abc import Awaitable, Callable
from typing import Any, Protocol, TypeVar

from asynctest_kit.backends.portable import running_backend
from asynctest_kit.supervision.driver import Driver

Result = TypeVar("Result")
Timeout = float | str | None

# Each step has its own deadline. The driver's comes later, and is for an app that blocks the loop.
_BLOCKED_AFTER = 2.0


class SyncRunner(Protocol):
    """A function that runs a step, whose deadline is `seconds`, and returns its result."""

    def __call__(self, step: Callable[[], Awaitable[Result]], seconds: float, /) -> Result: ...


def run_inline(step: Callable[[], Awaitable[Result]], seconds: float = 0) -> Result:
    """SyncRunner a step that never suspends."""
    coroutine: Any = step()
    try:
        coroutine.send(None)
    except StopIteration as finished:
        result: Result = finished.value
        return result
    coroutine.close()
    raise RuntimeError("A step on an inline transport tried to wait.")


def run_on(driver: Driver) -> SyncRunner:
    """Return a `SyncRunner` for the loop of `driver`."""

    def run(step: Callable[[], Awaitable[Result]], seconds: float) -> Result:
        refuse_running_loop()
        if driver.loop.closed:
            raise RuntimeError(
                "This client's loop has closed, with the test or the `with` block that opened it. "
                "To share a TestClient between tests, enter it in setUpClass."
            )
        return driver.run(step, timeout=seconds + _BLOCKED_AFTER, what="The client's wait")

    return run


def refuse_running_loop() -> None:
    """Raise if the caller is async code, whose loop a synchronous wait would stop."""
    if running_backend() is not None:
        raise RuntimeError(
            "A synchronous client cannot wait inside async code. Use "
            "`async with AsyncTestClient(app) as client`, await its requests, and open streams and "
            "WebSockets with `async with`."
        )
