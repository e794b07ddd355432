"""The kit's own clocks, under each tool that fakes time."""

import time
from unittest import mock

import pytest

from asynctest_kit.introspection.real_time import now, wall_time

FAKES = {
    "mock": lambda: mock.patch.multiple(time, time=lambda: 5.0, monotonic=lambda: 5.0),
    "freezegun": lambda: pytest.importorskip("freezegun").freeze_time("1970-01-01 00:00:05"),
    "time-machine": lambda: pytest.importorskip("time_machine").travel(5, tick=False),
}


@pytest.mark.parametrize("tool", FAKES)
def test_the_real_clocks_pass_over_a_fake(tool):
    before = time.time(), time.monotonic()
    with FAKES[tool]():
        faked, wall, steady = time.time(), wall_time(), now()
    assert faked == 5
    assert before[0] <= wall <= time.time()
    assert before[1] <= steady <= time.monotonic()
