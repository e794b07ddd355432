"""End a synchronous test that waits for its own server with a blocking client, such as urllib.

The server runs only while the test runs the loop, so that wait could never end.
"""

from collections.abc import Callable

from asynctest_kit.deadlines.scopes import BlockingDeadline

_LOOKS = 10
_HINT = (
    "A client has connected to the test's server, which runs on the test's own loop and so "
    "cannot answer while the test blocks. Use self.fetch(), or make the test async and call "
    "the blocking client on a thread: `await asyncio.to_thread(...)`."
)


class UnservedClientWatch(BlockingDeadline):
    """A `with` block that is interrupted once `is_unserved()` has been true for `seconds`."""

    _looks = 0

    def __init__(self, seconds: float, is_unserved: Callable[[], bool]) -> None:
        super().__init__(seconds / _LOOKS, "A blocking request", _HINT)
        self._limit = seconds
        self._is_unserved = is_unserved

    def _ring(self) -> float | None:
        if self._looks < _LOOKS:
            self._looks = self._looks + 1 if self._is_unserved() else 0
        if self._looks < _LOOKS:
            return None if self._base is None else self._limit / _LOOKS
        self._seconds = self._limit
        return super()._ring()
