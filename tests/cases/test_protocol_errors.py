"""Which errors of a protocol fail a test although `connection_lost` keeps them."""

import asyncio
import socket

import pytest

from asynctest_kit import AsyncTestCase
from tests.inner import run

on_both_loops = pytest.mark.parametrize("backend", ["asyncio", "uvloop"])


class Keeper(asyncio.Protocol):
    def __init__(self, parse):
        self.data_received = parse
        self.closed = asyncio.Event()

    def connection_lost(self, error):
        self.error = error
        self.closed.set()


def feeding(parse, backend, then=lambda protocol: None):
    class Case(AsyncTestCase, backends=[backend]):
        async def test(self):
            ours, theirs = socket.socketpair()
            self.addCleanup(theirs.close)
            loop = asyncio.get_running_loop()
            _, self.protocol = await loop.create_connection(lambda: Keeper(parse), sock=ours)
            theirs.send(b"x")
            await self.protocol.closed.wait()
            for _ in range(10):  # the verdict on a kept error takes a few rounds
                await asyncio.sleep(0)
            then(self.protocol)

    return Case


def refuse(data):
    raise TypeError("not a frame")


@on_both_loops
@pytest.mark.parametrize(
    ("parse", "text"),
    [
        (lambda data: dta, "NameError"),  # noqa: F821
        (lambda data: data.encode(), "AttributeError"),
        (lambda data: data.split("\n"), "TypeError"),
        (lambda: None, "takes 0 positional arguments"),
    ],
)
def test_a_slip_in_the_code_fails_the_test(parse, text, backend):
    run(feeding(parse, backend)).check("error", text)


@on_both_loops
@pytest.mark.parametrize("parse", [refuse, int, lambda data: {}[data]])
def test_a_refusal_of_the_data_is_the_protocols_to_keep(parse, backend):
    run(feeding(parse, backend)).check("pass")


@on_both_loops
def test_a_kept_error_is_shown_if_the_test_fails(backend):
    def check(protocol):
        raise AssertionError("no reply")

    run(feeding(refuse, backend, check)).check("fail", "no reply", "not a frame")
