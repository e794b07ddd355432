import pytest

from asynctest_kit import AsyncTestCase
from tests.inner import run


@pytest.fixture(params=["asyncio", "trio"])
def virtual(request):
    """Run an async function as a test under virtual time."""

    def run_body(body, virtual_time=True, timeout=30, **options):
        options.update(backends=[request.param], virtual_time=virtual_time, timeout=timeout)

        class Case(AsyncTestCase, **options):
            test = body

        return run(Case)

    return run_body
