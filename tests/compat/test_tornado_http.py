"""compat.tornado's HTTP cases."""

import asyncio
import socket
import ssl
from unittest import mock

import pytest
from tornado import web, websocket
from tornado.httpclient import AsyncHTTPClient, HTTPClientError, HTTPResponse
from tornado.httpserver import HTTPServer

from asynctest_kit.compat.tornado import AsyncHTTPSTestCase, AsyncHTTPTestCase, gen_test
from asynctest_kit.sockets.tls import ca_file
from tests.inner import python, run


class Echo(web.RequestHandler):
    def get(self):
        self.write(f"{self.request.protocol} {self.request.remote_ip}")

    def post(self):
        self.write(self.request.body)


class Stuck(web.RequestHandler):
    async def get(self):
        await asyncio.Event().wait()  # nobody sets it


class Shout(websocket.WebSocketHandler):
    def on_message(self, message):
        self.write_message(message.upper())


class App:
    def get_app(self):
        return web.Application([("/", Echo), ("/stuck", Stuck), ("/shout", Shout)])


class Plain(App, AsyncHTTPTestCase, backends=("asyncio", "uvloop")):
    def get_httpserver_options(self):
        return {"xheaders": True}

    def test_the_parts_are_tornados(self):
        assert type(self.http_server) is HTTPServer
        assert self.http_client is AsyncHTTPClient()
        assert type(self.fetch("/")) is HTTPResponse

    def test_keywords_and_server_options(self):
        assert self.fetch("/", method="POST", body="abc").body == b"abc"
        assert self.fetch("/", headers={"X-Real-Ip": "192.0.2.1"}).body == b"http 192.0.2.1"

    def test_raise_error(self):
        assert self.fetch("/missing").code == 404
        with pytest.raises(HTTPClientError):
            self.fetch("/missing", raise_error=True)

    def test_a_whole_url(self):
        assert self.get_url("/") == f"http://127.0.0.1:{self.get_http_port()}/"
        assert self.fetch(self.get_url("/")).code == 200

    @gen_test
    async def test_a_websocket_that_is_left_open(self):
        connection = await websocket.websocket_connect(self.get_url("/shout").replace("http", "ws"))
        await connection.write_message("hi")
        assert await connection.read_message() == "HI"


class Secure(App, AsyncHTTPSTestCase):
    def test_fetch(self):
        assert self.fetch("/").body == b"https 127.0.0.1"

    def test_the_certificate_is_its_own_authority(self):
        context = ssl.create_default_context(cafile=self.get_ssl_options()["certfile"])
        context.check_hostname = False
        assert self.fetch("/", ssl_options=context).code == 200


class WithoutTornadosCertificate(App, AsyncHTTPSTestCase):
    def get_ssl_options(self):
        with mock.patch("tornado.__file__", "/nowhere/tornado/__init__.py"):
            return super().get_ssl_options()

    def test_the_kits_stands_in(self):
        assert self.fetch("/", validate_cert=True, ca_certs=ca_file()).code == 200


class OwnContext(App, AsyncHTTPSTestCase):
    def get_ssl_options(self):
        self.context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self.context.load_cert_chain(**AsyncHTTPSTestCase.default_ssl_options())
        return self.context

    def test_fetch(self):
        assert self.fetch("/").code == 200
        assert self.context.session_stats()["accept"] == 1


@pytest.mark.parametrize("option", ["strict", "check_leaks", "virtual_time"])
def test_a_tidy_test_passes_under_each_option(option):
    class Case(App, AsyncHTTPTestCase, **{option: True}):
        def test(self):
            assert self.fetch("/").code == 200

    run(Case).check("pass")


def test_a_hung_fetch_shows_the_handler():
    class Case(App, AsyncHTTPTestCase, timeout=0.5):
        def test(self):
            self.fetch("/stuck")

    run(Case).check("fail", "fetch('/stuck') timed out", "nobody sets it")


def test_the_port_is_released_when_get_app_fails():
    ports = []

    class Case(AsyncHTTPTestCase):
        def get_app(self):
            ports.append(self.get_http_port())
            return super().get_app()

        def test(self):
            pass

    run(Case).check("error", "Case must define get_app()")
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", ports[0]))


def test_pytest_may_put_off_tear_down_for_its_debugger():
    done = python("-m", "pytest", "--pdb", f"{__file__}::Secure::test_fetch", input="")
    assert done.returncode == 0, done.stdout
