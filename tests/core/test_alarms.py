"""Every deadline depends on the watchdog's one thread, so nothing may end it."""

import threading

from asynctest_kit.clocks.watchdog import Alarm
from asynctest_kit.introspection import debugger


def ring(seconds):
    rang = threading.Event()
    Alarm(seconds, rang.set)
    return rang.wait(30)


def test_an_alarm_that_raises(capsys):
    Alarm(0, lambda: 1 / 0)
    assert ring(0) and ring(0)
    assert "ZeroDivisionError" in capsys.readouterr().err


def test_a_look_for_debuggers_that_raises(monkeypatch, capsys):
    monkeypatch.setattr(debugger, "is_paused", lambda: 1 / 0)
    assert ring(0.01)
    assert "ZeroDivisionError" in capsys.readouterr().err
