import pytest

from asynctest_kit import tally


@pytest.fixture(params=["asyncio", "trio"])
def backend(request):
    return request.param


@pytest.fixture(autouse=True)
def clean_slate(monkeypatch):
    monkeypatch.setenv("ASYNC_TEST_TIMEOUT", "30")
    monkeypatch.delenv("ASYNC_TEST_SCHEDULE", raising=False)
    tally.take()
    yield
    tally.take()
