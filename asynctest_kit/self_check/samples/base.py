"""What the samples share."""

from collections.abc import Callable
from typing import Any

import anyio

from asynctest_kit import AsyncTestCase


class Sample(AsyncTestCase, timeout=10):
    """The base of the samples."""

    signs: tuple[str, ...] = ("KeyError: 'planted'",)
    runs_on: tuple[str, ...] = ("asyncio", "uvloop", "trio")
    has_row: bool
    kept: Any


def sample(*signs: str, on: str = "") -> Callable[[type[Sample]], type[Sample]]:
    """Give a class its row in the table, for the backends in `on` or else for all."""

    def add(cls: type[Sample]) -> type[Sample]:
        cls.signs, cls.runs_on = signs or cls.signs, tuple(on.split()) or cls.runs_on
        cls.has_row = True
        return cls

    return add


def crash() -> None:
    """Raise the error that most samples lose."""
    raise KeyError("planted")


async def crash_later() -> None:
    """Raise it when awaited."""
    crash()


async def work() -> None:
    """Take one turn of the loop."""
    await anyio.sleep(0)
