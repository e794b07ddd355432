"""Run a generator as a coroutine: each `yield` waits for what it is given."""

import concurrent.futures
import inspect
from asyncio import CancelledError
from collections.abc import Awaitable, Callable, Generator, Sequence
from typing import Any

from asynctest_kit.backends.portable import current_backend, spawn
from asynctest_kit.core.errors import is_cancellation
from asynctest_kit.core.running_test import report_or_print
from asynctest_kit.introspection.stacks import generator_drivers


async def resolve(yielded: object) -> Any:
    """Wait for an awaitable, a concurrent future, None, or a list or dict of them."""
    if inspect.isawaitable(yielded):
        return await yielded
    if isinstance(yielded, list | tuple):
        return await _all_of(yielded)
    if isinstance(yielded, dict):
        return dict(zip(yielded, await _all_of(list(yielded.values())), strict=True))
    if yielded is not None and not isinstance(yielded, concurrent.futures.Future):
        raise TypeError(
            f"Can't wait for {yielded!r}. Yield an awaitable, a concurrent future, None, or a "
            "list or dict of them; use `yield from` for another generator."
        )
    backend = current_backend()
    return await (backend.checkpoint() if yielded is None else backend.wait_for_future(yielded))


async def _all_of(items: Sequence[object]) -> list[Any]:
    results: dict[int, Any] = {}
    errors: dict[int, BaseException] = {}

    async def one(item: object) -> None:
        try:
            results[id(item)] = await resolve(item)
        except (Exception, CancelledError) as error:
            errors[id(item)] = error

    distinct = {id(item): item for item in items}
    children = [spawn(one, item, name="a yielded item") for item in distinct.values()]
    first = None
    try:
        for child in children:
            await child.wait()
        first = next((errors[key] for key in distinct if key in errors), None)
    finally:
        for child in children:
            child.cancel()
        for error in errors.values():
            if error is not first and not is_cancellation(error):
                report_or_print(error, "one of several yielded items")
    if first is not None:
        raise first
    return [results[id(item)] for item in items]


async def drive(
    generator: Generator[Any, Any, Any], wait_for: Callable[[Any], Awaitable[Any]] = resolve
) -> Any:
    """Run `generator` to its end, sending it the outcome of `wait_for` on each thing it yields."""
    resume: Callable[[Any], Any] = generator.send
    outcome: Any = None
    while True:
        try:
            yielded = resume(outcome)
        except StopIteration as stop:
            return stop.value
        try:
            resume, outcome = generator.send, await wait_for(yielded)
        except GeneratorExit:
            generator.close()
            raise
        except BaseException as error:
            resume, outcome = generator.throw, error


generator_drivers.add(drive.__code__)
