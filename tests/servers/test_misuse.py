"""A server or a client that is set up wrongly says what to change."""

import asyncio
import logging
import socket
import ssl

import aiohttp.web
import pytest
import tornado.httpserver

from asynctest_kit import AsyncTestClient, TestClient, TestServer
from asynctest_kit.apps.asgi.lifespan import Lifespan
from tests.servers.apps import MAKERS, plain_asgi


def test_a_socket_and_an_address():
    with socket.socket() as sock, pytest.raises(ValueError, match="either sock, or host and port"):
        TestServer(plain_asgi, sock=sock, port=8000)


async def test_a_socket_that_is_not_bound_is_refused_and_closed():
    sock = socket.socket()
    with pytest.raises(ValueError, match="bound to a port"):
        await TestServer(plain_asgi, sock=sock).start()
    assert sock.fileno() == -1


def test_the_native_server_before_the_start():
    with pytest.raises(RuntimeError, match="no underlying server until it runs"):
        _ = TestServer(plain_asgi).native


@pytest.mark.parametrize(
    "make",
    [
        lambda: tornado.httpserver.HTTPServer(MAKERS["tornado"](None)),
        lambda: aiohttp.web.AppRunner(MAKERS["aiohttp"](None)),
    ],
)
async def test_options_for_a_server_that_is_made_already(make):
    ready = make()
    options = {"xheaders": True} if "HTTP" in type(ready).__name__ else {"access_log": None}
    with pytest.raises(ValueError, match=f"to the {type(ready).__name__} itself"):
        await TestServer(ready, options=options).start()


@pytest.mark.parametrize("transport", ["memory", "socket"])
def test_make_url_takes_only_a_path(transport):
    with TestClient(plain_asgi, transport=transport) as client:
        assert client.make_url("a") == client.make_url("/a") == client.make_url() + "/a"
        with pytest.raises(ValueError, match="a whole URL already"):
            client.make_url("HTTP://localhost/a")
        with pytest.raises(TypeError, match="must be a str"):
            client.make_url(b"/a")


def test_a_shared_lifespan_over_a_socket():
    with pytest.raises(ValueError, match="only in memory"):
        AsyncTestClient(plain_asgi, transport="socket", lifespan=Lifespan(plain_asgi))


async def test_opening_a_client_twice():
    async with AsyncTestClient(plain_asgi) as client:
        with pytest.raises(RuntimeError, match="open already"):
            await client.start()
        assert (await client.get("/")).text == "plain"


def test_a_plain_with_on_the_async_client_outside_a_test_case():
    with pytest.raises(RuntimeError, match="needs the loop of one of the kit's test cases"):
        AsyncTestClient(plain_asgi).stream("GET", "/").__enter__()


async def test_ciphers_apply():
    options = {"ciphers": "ECDHE-ECDSA-AES128-GCM-SHA256"}
    async with TestServer(plain_asgi, tls=options) as server:
        context = server.client_ssl_context
        context.maximum_version = ssl.TLSVersion.TLSv1_2
        async with AsyncTestClient(server) as client:
            assert (await client.get("/")).ok
            context.set_ciphers("ECDHE-ECDSA-AES256-GCM-SHA384")
            with pytest.raises((ssl.SSLError, ConnectionError)):
                await client.get("/")


async def test_a_context_with_no_certificate_fails_the_request():
    server = TestServer(plain_asgi, tls=ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER))
    async with server, AsyncTestClient(server) as client:
        with pytest.raises((ssl.SSLError, ConnectionError)) as caught:
            await client.get("/")
    assert "could not connect" in caught.value.__notes__[0]


async def test_uvicorns_warning_of_a_bad_request_is_logged(caplog):
    async with TestServer(plain_asgi) as server:
        reader, writer = await asyncio.open_connection(server.host, server.port)
        writer.write(b"not HTTP\r\n\r\n")
        assert (await reader.read()).startswith(b"HTTP/1.1 400")
        writer.close()
    assert ("uvicorn.error", logging.WARNING) in [each[:2] for each in caplog.record_tuples]
