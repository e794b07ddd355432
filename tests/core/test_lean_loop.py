"""The default loop opens its wake-up pair late, and must behave as if it had not."""

import asyncio
import contextlib
import os
import signal
import threading
import time
from unittest import mock

import freezegun
import pytest
import uvloop

from asynctest_kit.backends.asyncio.lean_loop import LeanLoop, new_asyncio_loop


def descriptors():
    return len(os.listdir("/dev/fd"))


def test_the_pair_opens_for_the_first_sleep_and_closes_with_the_loop():
    before = descriptors()
    loop = LeanLoop()
    loop.run_until_complete(asyncio.sleep(0))
    assert descriptors() == before
    with mock.patch("socket.socketpair"), mock.patch("socket.socket"):
        loop.run_until_complete(asyncio.sleep(0.01))
    assert descriptors() == before + 3  # with the epoll
    loop.close()
    assert descriptors() == before


def test_a_loop_that_never_waited_closes():
    before = descriptors()
    loop = LeanLoop()
    selector = loop._selector
    loop.close()
    assert (selector.get_map(), descriptors()) == (None, before)


def test_no_call_from_a_thread_is_missed():
    for _ in range(500):
        loop = LeanLoop()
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
