"""A grpc.aio service, whose messages are plain bytes."""

import asyncio
import contextlib

import grpc

from asynctest_kit import AsyncTestCase
from tests.inner import run


async def share(request, context):
    if not request.isdigit():
        await context.abort(grpc.StatusCode.INVALID_ARGUMENT, "not a number")
    return b"%d" % (12 // int(request))


async def count_hours(request, context):
    for hour in range(int(request)):
        await asyncio.sleep(3600)
        yield b"%d" % hour


@contextlib.asynccontextmanager
async def service():
    handlers = {
        "Share": grpc.unary_unary_rpc_method_handler(share),
        "Hours": grpc.unary_stream_rpc_method_handler(count_hours),
    }
    server = grpc.aio.server(handlers=[grpc.method_handlers_generic_handler("Sums", handlers)])
    address = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
    await server.start()
    try:
        async with grpc.aio.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
            yield channel
    finally:
        await server.stop(None)


class Sums(AsyncTestCase, backends=("asyncio", "uvloop"), check_leaks=True):
    async def asyncSetUp(self):
        self.channel = await self.enterSharedContext(service)
        self.share = self.channel.unary_unary("/Sums/Share")

    async def test_calls_at_once(self):
        self.assertEqual(await asyncio.gather(self.share(b"4"), self.share(b"6")), [b"3", b"2"])

    async def test_a_refusal(self):
        with self.assertRaises(grpc.aio.AioRpcError) as caught:
            await self.share(b"four")
        self.assertEqual(caught.exception.code(), grpc.StatusCode.INVALID_ARGUMENT)


class SumsOnOneServer(Sums, backends=["asyncio"], loop_scope="class"):
    pass


class SumsInVirtualTime(Sums, backends=["asyncio"], virtual_time=True):
    async def test_a_slow_stream(self):
        hours = [hour async for hour in self.channel.unary_stream("/Sums/Hours")(b"3")]
        self.assertEqual(hours, [b"0", b"1", b"2"])


def test_a_call_that_hangs_is_one_failure():
    class Case(AsyncTestCase, timeout=1):
        asyncSetUp = Sums.asyncSetUp

        async def test_1(self):
            await self.channel.unary_stream("/Sums/Hours")(b"1").read()

        test_2 = Sums.test_calls_at_once

    run(Case).check("fail pass", "timed out", "count_hours")
