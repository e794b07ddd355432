"""Every client, behind one interface: `async with client(url, context) as post`.

`await post(seconds)` sends b"ping" and returns the whole answer. Those that can keep their
connection do. With no `context`, each uses its own default, with verification on.
"""

import asyncio
import contextlib
import functools
import urllib.request
from urllib.parse import urlsplit

import aiohttp
import anyio
import httpx
import requests
import requests.adapters
import websockets.asyncio.client
from tornado.simple_httpclient import SimpleAsyncHTTPClient

from asynctest_kit import AsyncTestClient

BODY = b"ping"
CLIENTS = {}


def client(function):
    CLIENTS[function.__name__.removeprefix("with_")] = contextlib.asynccontextmanager(function)


@client
async def with_httpx(url, context):
    async def post(seconds=30):
        return (await session.post(url, content=BODY, timeout=seconds)).content

    async with httpx.AsyncClient(verify=context or True) as session:
        yield post


@client
async def with_aiohttp(url, context):
    async def post(seconds=30):
        timeout = aiohttp.ClientTimeout(total=seconds)
        async with session.post(url, data=BODY, ssl=context or True, timeout=timeout) as response:
            return await response.read()

    connector = aiohttp.TCPConnector(resolver=aiohttp.ThreadedResolver())
    async with aiohttp.ClientSession(connector=connector, trust_env=True) as session:
        yield post


@client
async def with_websockets(url, context):
    async def post(seconds=30):
        options = {"ssl": context} if context and url.startswith("https") else {}
        connect = websockets.asyncio.client.connect
        async with connect(url.replace("http", "ws", 1), open_timeout=seconds, **options) as socket:
            await socket.send(BODY)
            return await socket.recv()

    yield post


@client
async def with_tornado(url, context):
    async def post(seconds=30):
        timeouts = {"connect_timeout": seconds, "request_timeout": seconds}
        response = await session.fetch(
            url, method="POST", body=BODY, ssl_options=context, **timeouts
        )
        return response.body

    with contextlib.closing(SimpleAsyncHTTPClient(force_instance=True)) as session:
        yield post


def parts_of(url):
    parts = urlsplit(url)
    is_tls = parts.scheme == "https"
    head = f"POST {parts.path} HTTP/1.1\r\nHost: {parts.netloc}\r\nContent-Length: 4\r\n\r\n"
    return parts.hostname, parts.port or (443 if is_tls else 80), is_tls, head.encode() + BODY


def length_in(head):
    return int(head.lower().partition(b"content-length:")[2].split()[0])


@client
async def with_open_connection(url, context):
    host, port, is_tls, request = parts_of(url)

    async def post(seconds=30):
        async with asyncio.timeout(seconds):
            tls = (context or True) if is_tls else None
            reader, writer = await asyncio.open_connection(host, port, ssl=tls)
            try:
                writer.write(request)
                return await reader.readexactly(length_in(await reader.readuntil(b"\r\n\r\n")))
            finally:
                writer.transport.abort()

    yield post


@client
async def with_connect_tcp(url, context):
    from anyio.streams.buffered import BufferedByteReceiveStream

    host, port, is_tls, request = parts_of(url)
    options = {"tls": True, "ssl_context": context, "tls_standard_compatible": False}

    async def post(seconds=30):
        with anyio.fail_after(seconds):
            async with await anyio.connect_tcp(host, port, **options if is_tls else {}) as stream:
                await stream.send(request)
                reader = BufferedByteReceiveStream(stream)
                head = await reader.receive_until(b"\r\n\r\n", 10_000)
                return await reader.receive_exactly(length_in(head))

    yield post


@client
async def with_kit(url, context):
    async def post(seconds=30):
        with anyio.fail_after(seconds):  # its own deadline is in real time
            return (await session.post(url, body=BODY)).body

    async with AsyncTestClient(url.rpartition("/")[0], ssl_context=context) as session:
        yield post


class SharedContext(requests.adapters.HTTPAdapter):
    """Saves requests from reading certifi's file for each connection."""

    def __init__(self, context):
        self.context = context
        super().__init__()

    def init_poolmanager(self, *args, **kwargs):
        super().init_poolmanager(*args, ssl_context=self.context, **kwargs)

    def cert_verify(self, *args):
        pass


def on_a_thread(function):
    return functools.partial(anyio.to_thread.run_sync, function)


@client
async def with_requests(url, context):
    def post(seconds=30):
        return session.post(url, data=BODY, timeout=seconds).content

    with requests.Session() as session:
        if context:
            session.trust_env = False  # a variable may name such a file too
            session.mount("https://", SharedContext(context))
        yield on_a_thread(post)
        for adapter in session.adapters.values():  # urllib3 leaves that to the collector
            for key in adapter.poolmanager.pools.keys():  # noqa: SIM118
                adapter.poolmanager.pools[key].close()


@client
async def with_urllib(url, context):
    def post(seconds=30):
        with opener.open(url, BODY, seconds) as response:
            return response.read()

    opener = urllib.request.build_opener(urllib.request.HTTPSHandler(context=context))
    yield on_a_thread(post)


ON_TRIO = ("httpx", "connect_tcp", "kit", "requests", "urllib")
KEEP_ALIVE = ("httpx", "aiohttp", "kit", "requests")
#: Each client with each backend that it runs on.
PAIRS = [
    (name, backend)
    for backend in ("asyncio", "uvloop", "trio")
    for name in CLIENTS
    if backend != "trio" or name in ON_TRIO
]
