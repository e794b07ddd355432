"""Servers under many connections, and beside servers that are not the kit's."""

import asyncio
import socket

import pytest
import tornado.httpserver
import tornado.web
import tornado.wsgi

from asynctest_kit import AsyncTestClient, TestServer, bind_unused_port, get_unused_port
from asynctest_kit.apps.framework import is_older
from asynctest_kit.sockets import ports
from tests.inner import python
from tests.servers.apps import MAKERS, plain_asgi

OUT_OF_DESCRIPTORS = """
import contextlib, os, resource, socket
from asynctest_kit import AsyncHTTPTestCase
from tests.servers.apps import plain_asgi

class Case(AsyncHTTPTestCase, timeout=30):
    def get_app(self):
        return plain_asgi

    def test(self):
        self.fetch("/")
        self.enterContext(socket.create_connection(("127.0.0.1", self.get_http_port())))
        resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64))
        with contextlib.suppress(OSError):
            while True:
                self.addCleanup(os.close, os.dup(0))
        self.wait()
"""


@pytest.mark.slow
def test_running_out_of_descriptors_fails_the_test_once(tmp_path):
    (tmp_path / "test_files.py").write_text(OUT_OF_DESCRIPTORS)
    output = python("-m", "kit.testing", tmp_path / "test_files.py").stdout
    assert output.count("Too many open files") == 1, output
    assert "FAILED (errors=1)" in output


async def test_a_server_forgets_the_connections_that_have_closed():
    async with TestServer(plain_asgi) as server, AsyncTestClient(server) as client:
        for _ in range(300):
            assert (await client.get("/")).ok
        assert len(server._engine._listener._connections) < 100


async def test_a_tornado_server_of_the_tests_own_is_left_as_it_is():
    async with TestServer(MAKERS["tornado"](None)):
        pass  # which has wrapped Tornado's methods
    for app in MAKERS["tornado"](None), tornado.wsgi.WSGIContainer(MAKERS["wsgi"](None)):
        sock, port = bind_unused_port()
        server = tornado.httpserver.HTTPServer(app)
        server.add_sockets([sock])
        async with AsyncTestClient(f"http://127.0.0.1:{port}") as client:
            assert (await client.get("/hello")).ok
            response = await client.get("/boom")
        assert (response.code, response.app_error) == (500, None)
        server.stop()
        await server.close_all_connections()


async def test_tornado_may_end_its_error_page_with_finish():
    class Page(tornado.web.RequestHandler):
        def write_error(self, status_code, **kwargs):
            raise tornado.web.Finish

    server = TestServer(tornado.web.Application([("/", Page)]))
    async with server, AsyncTestClient(server) as client:
        assert (await client.get("/")).code == 405


@pytest.mark.skipif(is_older("tornado", "6.5"), reason="older versions let it pass")
async def test_tornado_answers_a_malformed_head_with_400():
    async with TestServer(MAKERS["tornado"](None)) as server:
        reader, writer = await asyncio.open_connection(server.host, server.port)
        writer.write(b"GET /hello HTTP/1.1\r\nHost: a b,c\r\n\r\n")
        assert (await reader.read()).startswith(b"HTTP/1.1 400")
        writer.close()


def test_get_unused_port_says_when_it_has_no_new_one(monkeypatch):
    monkeypatch.setattr(ports, "_handed_out", range(65536))
    with pytest.raises(OSError, match="Use bind_unused_port"):
        get_unused_port()


def test_reuse_port_on_a_platform_without_it(monkeypatch):
    monkeypatch.delattr(socket, "SO_REUSEPORT")
    with pytest.raises(ValueError, match="this platform lacks"):
        bind_unused_port(reuse_port=True)
