"""What the test's network changes in trio: nothing, as it does all through the `socket` module."""

from asynctest_kit.backends.asyncio.network import Router, Wrapper


def wrappers(connect_to: Router, send_to: Router) -> list[Wrapper]:
    """Return the methods to wrap."""
    return []
