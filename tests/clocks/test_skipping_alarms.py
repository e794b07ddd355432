"""Skipping the wait for a deadline that is sure to pass."""

import threading

import pytest

from asynctest_kit.clocks.watchdog import Alarm, skip_to_next_alarm
from asynctest_kit.introspection.real_time import now


def test_the_soonest_alarm_rings_and_the_others_keep_their_distance(request):
    rang = threading.Event()
    soon, later = Alarm(1000, rang.set), Alarm(3000, lambda: None)
    request.addfinalizer(soon.cancel)
    request.addfinalizer(later.cancel)
    skip_to_next_alarm()
    assert rang.wait(30)
    assert later.due - now() == pytest.approx(2000, abs=60)
