"""What the test server and the test client share: a life between `start_server` and `close`."""

import abc
from typing import NoReturn, Self


class Closing(abc.ABC):
    """A base class that starts when `async with` begins, and closes when it ends."""

    __test__ = False

    @abc.abstractmethod
    async def start_server(self) -> None:
        """Start serving."""

    @abc.abstractmethod
    async def close(self) -> None:
        """Release everything. Safe to repeat."""

    async def __aenter__(self) -> Self:
        try:
            await self.start_server()
        except BaseException:
            await self.close()
            raise
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self.close()

    def __enter__(self) -> NoReturn:
        raise TypeError(f"Use async with instead: {type(self).__name__} runs on an event loop.")

    def __exit__(self, *exc_info: object) -> None:  # noqa: B027
        """Without this method, `with` would raise an error that is less clear."""
