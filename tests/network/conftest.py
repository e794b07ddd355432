import pytest

from tests.network.tripwire import tripwire


@pytest.fixture(autouse=True)
def _nothing_leaves(monkeypatch):
    with tripwire(monkeypatch) as escaped:
        yield
    assert not escaped
