import functools
import inspect

import pytest

from asynctest_kit.supervision import shutdown
from asynctest_kit.supervision.driver import Driver
from tests.servers.apps import MAKERS, Probe


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """Run this folder's async tests on the backend that they are parametrized with."""
    if not inspect.iscoroutinefunction(pyfuncitem.obj):
        return None
    given = pyfuncitem.funcargs
    arguments = {name: given[name] for name in inspect.signature(pyfuncitem.obj).parameters}
    driver = Driver(given.get("backend", "asyncio"))
    try:
        driver.run(functools.partial(pyfuncitem.obj, **arguments), timeout=60)
    finally:
        shutdown.close(driver)
    return True


@pytest.fixture(autouse=True)
def roomy_deadlines(monkeypatch):
    monkeypatch.setenv("ASYNC_TEST_TIMEOUT", "30")


@pytest.fixture
def probe():
    probe = Probe()
    yield probe
    probe.release.set()


@pytest.fixture
def app(kind, probe):
    return MAKERS[kind](probe)
