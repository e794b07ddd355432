import os

import pytest

if not {"PGPORT", "REDIS_PORT"} <= os.environ.keys():
    raise pytest.UsageError("These tests need the services that `make stacks` starts.")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and not hasattr(report, "wasxfail"):
        report.outcome, report.longrepr = "failed", f"No stack may be skipped: {report.longrepr}"
    return report
