"""`make_mocked_coro`."""

import inspect
from typing import Any
from unittest import mock

from aiohttp.helpers import sentinel


def make_mocked_coro(return_value: Any = sentinel, raise_exception: Any = sentinel) -> Any:
    """Return a Mock whose calls give a coroutine. That raises, or else returns `return_value`.

    As in aiohttp, a `return_value` that can be awaited is waited for, and None is returned.
    """

    async def answer(*_args: object, **_kwargs: object) -> Any:
        if raise_exception is not sentinel:
            raise raise_exception
        if inspect.isawaitable(return_value):
            await return_value
            return None
        return return_value

    return mock.Mock(wraps=answer)
