"""Tests that go wrong on purpose. Each states its outcome, which every runner must report."""

import anyio
import anyio._backends._asyncio
import anyio._backends._trio  # noqa: F401  (imported now, so that no short deadline pays for it)


def expect(outcome, *fragments, absent=()):
    """Mark a test with its outcome, and with text that its report must hold or lack."""

    def mark(test):
        test.expected = (outcome, fragments, absent)
        return test

    return mark
