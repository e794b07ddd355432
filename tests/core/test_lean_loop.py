"""The default loop opens its wake-up pair late, and must behave as if it had not."""

import asyncio
import contextlib
import os
import signal
import socket
import sys
import threading
import time
from unittest import mock

import freezegun
import pytest
import uvloop

from asynctest_kit.backends.asyncio.lean_loop import LeanLoop, new_asyncio_loop


@pytest.fixture
def idle_socket():
    near, far = socket.socketpair()
    with near, far:
        yield near


def descriptors():
    return len(os.listdir("/dev/fd"))


def test_a_sleep_opens_nothing_and_lasts_its_time():
    before = descriptors()
    with contextlib.closing(LeanLoop()) as loop:
        began = time.monotonic()
        loop.run_until_complete(asyncio.sleep(0.01))
        assert time.monotonic() - began >= 0.01
        assert descriptors() == before


def test_a_sleep_is_one_wait():
    with contextlib.closing(LeanLoop()) as loop:
        loop.run_until_complete(loop.run_in_executor(None, int))
        with mock.patch.object(loop._selector, "select", wraps=loop._selector.select) as select:
            loop.run_until_complete(asyncio.sleep(0.05))
    assert select.call_count < 10


def test_the_pair_opens_for_the_first_wait_for_a_file_and_closes_with_the_loop(idle_socket):
    before = descriptors()
    loop = LeanLoop()
    loop.add_reader(idle_socket, print)
    with mock.patch("socket.socketpair"), mock.patch("socket.socket"):
        loop.run_until_complete(asyncio.sleep(0.01))
    assert descriptors() == before + 3  # with the epoll
    loop.close()
    assert descriptors() == before


def wait_until_asleep(thread_id):
    while sys._current_frames()[thread_id].f_code.co_name != "select":
        time.sleep(0)


@pytest.mark.parametrize("how", ["call", "file", "signal", "signal to another thread"])
def test_what_wakes_a_loop_that_watches_no_file(how, idle_socket):
    main = threading.get_ident()

    def wake():
        wait_until_asleep(main)
        if how == "call":
            loop.call_soon_threadsafe(loop.stop)
        elif how == "file":  # not thread-safe by asyncio's rules, but it works with epoll
            loop.add_writer(idle_socket, loop.stop)
        else:  # one to this thread does not interrupt the main thread's sleep
            signal.pthread_kill(main if how == "signal" else threading.get_ident(), signal.SIGUSR1)

    with contextlib.closing(LeanLoop()) as loop:
        previous = signal.signal(signal.SIGUSR1, lambda *_: loop.call_soon_threadsafe(loop.stop))
        thread, late = threading.Thread(target=wake), []
        loop.call_soon(thread.start)
        loop.call_later(30, lambda: (late.append(True), loop.stop()))
        try:
            loop.run_forever()
        finally:
            thread.join()
            signal.signal(signal.SIGUSR1, previous)
    assert not late


def test_call_soon_keeps_asyncios_checks():
    loop = LeanLoop()
    loop.set_debug(True)
    with pytest.raises(TypeError, match="callable"):
        loop.call_soon(None)
    assert "test_lean_loop.py" in repr(loop.call_soon(print))  # where it was made
    loop.set_debug(False)
    loop.close()
    with pytest.raises(RuntimeError, match="closed"):
        loop.call_soon(print)


def test_a_loop_that_never_waited_closes():
    before = descriptors()
    loop = LeanLoop()
    selector = loop._selector
    loop.close()
    assert (selector.get_map(), descriptors()) == (None, before)


@pytest.mark.parametrize("watches_a_file", [False, True])
def test_no_call_from_a_thread_is_missed(watches_a_file, idle_socket):
    for _ in range(500):
        loop = LeanLoop()
        if watches_a_file:
            loop.add_reader(idle_socket, print)
        thread = threading.Thread(target=loop.call_soon_threadsafe, args=[loop.stop])
        loop.call_soon(thread.start)
        loop.call_later(60, lambda: None)
        began = loop.time()
        loop.run_forever()
        thread.join()
        assert loop.time() - began < 60
        loop.close()


def test_signal_handlers():
    async def main():
        seen = asyncio.Event()
        asyncio.get_running_loop().add_signal_handler(signal.SIGUSR1, seen.set)
        signal.raise_signal(signal.SIGUSR1)
        return await seen.wait()

    with asyncio.Runner(loop_factory=LeanLoop) as runner:
        assert runner.run(main())


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_users_policy_makes_the_loop():
    previous = asyncio.get_event_loop_policy()
    asyncio.set_event_loop_policy(uvloop.EventLoopPolicy())
    try:
        theirs = new_asyncio_loop()
    finally:
        asyncio.set_event_loop_policy(previous)
    ours = new_asyncio_loop()
    theirs.close()
    ours.close()
    assert (type(theirs), type(ours)) == (uvloop.Loop, LeanLoop)


def test_freezegun_can_leave_its_clock_running():

    with contextlib.closing(LeanLoop()) as loop:
        with freezegun.freeze_time("2020-01-01", real_asyncio=True):
            assert loop.time() != time.monotonic()
