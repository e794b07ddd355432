import pytest

from tests.inner import BACKENDS

collect_ignore = ["samples"]


@pytest.fixture(params=BACKENDS)
def backend(request):
    return request.param


@pytest.fixture(autouse=True)
def roomy_deadlines(monkeypatch):
    monkeypatch.setenv("ASYNC_TEST_TIMEOUT", "30")
