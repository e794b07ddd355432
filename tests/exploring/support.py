import re

from asynctest_kit import AsyncTestCase
from tests.inner import run


def explored(program, *args, backend="asyncio", **options):
    """Run `program(*args)` as the only test of a class with these options."""

    class Case(AsyncTestCase, backends=[backend], **options):
        async def test(self):
            await program(*args)

    return run(Case)


def token_in(report):
    return re.search(r"ASYNC_TEST_SCHEDULE=([\w.:-]+)", report)[1]


def choices_in(report):
    return re.findall(r"^  \* (.*)", report, re.M)
