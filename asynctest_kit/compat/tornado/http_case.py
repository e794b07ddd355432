"""Tornado's HTTP test cases, with Tornado's own server and client."""

import functools
import os
from typing import Any

import tornado
from tornado.httpclient import AsyncHTTPClient, HTTPResponse
from tornado.httpserver import HTTPServer

from asynctest_kit.compat.tornado.case import AsyncTestCase
from asynctest_kit.compat.tornado.loops import driver_of
from asynctest_kit.core.running_test import default_timeout
from asynctest_kit.http.urls import is_url
from asynctest_kit.sockets import ports, tls

__unittest = True  # unittest leaves this module's frames out of tracebacks
__tracebackhide__ = True  # and so does pytest


class AsyncHTTPTestCase(AsyncTestCase):
    """A test case that serves `get_app()` as `http_server`, and has an `http_client`."""

    def get_app(self) -> Any:
        """Return the Application, or anything else that HTTPServer can serve. Override it."""
        raise NotImplementedError(f"{type(self).__name__} must define get_app().")

    def get_httpserver_options(self) -> dict[str, Any]:
        """Return keyword arguments for the HTTPServer."""
        return {}

    def get_http_server(self) -> HTTPServer:
        """Return the server for the app, not yet listening."""
        return HTTPServer(self._app, **self.get_httpserver_options())

    def get_http_client(self) -> AsyncHTTPClient:
        """Return the client that `fetch` uses."""
        return AsyncHTTPClient()

    def get_protocol(self) -> str:
        """Return the scheme of the server's URLs."""
        return "http"

    def get_http_port(self) -> int:
        """Return the server's port. `get_app` may ask for it already."""
        return self._kit_port

    def get_url(self, path: str) -> str:
        """Return the absolute URL of `path` on the server."""
        return f"{self.get_protocol()}://{ports.LOOPBACK}:{self.get_http_port()}{path}"

    def fetch(self, path: str, raise_error: bool = False, **kwargs: Any) -> HTTPResponse:
        """Request a path or a whole URL, with the keywords of `AsyncHTTPClient.fetch`, and wait."""
        url = path if is_url(path) else self.get_url(path)
        request = functools.partial(self.http_client.fetch, url, raise_error=raise_error, **kwargs)
        return driver_of(self).run(request, timeout=default_timeout(), what=f"fetch({path!r})")

    def setUp(self) -> None:
        """Open the loop, make the client and the app, and start the server."""
        super().setUp()
        sock, self._kit_port = ports.bind_unused_port()
        try:
            self.http_client = self.get_http_client()
            self._app = self.get_app()  # suites use this name, private as it looks
            self.http_server = self.get_http_server()
            self.http_server.add_sockets([sock])
        except BaseException:
            sock.close()
            raise

    def tearDown(self) -> None:
        """Stop the server and the client, then close the loop."""
        if self._kit_open:  # pytest --pdb puts this method off until the loop has closed
            self.http_server.stop()
            disconnect = self.http_server.close_all_connections
            driver_of(self).run(disconnect, timeout=default_timeout(), what="Stopping the server")
        self.http_client.close()
        del self._app, self.http_server  # a finished case may be kept until the run ends
        super().tearDown()


class AsyncHTTPSTestCase(AsyncHTTPTestCase):
    """The same over TLS. Like Tornado's, its client does not verify the certificate."""

    @staticmethod
    def default_ssl_options() -> dict[str, Any]:
        """Return `certfile` and `keyfile` for the self-signed certificate that Tornado ships.

        Suites pin it, or use it as its own CA. Where a packager left it out, the kit's stands in.
        """
        folder = os.path.join(os.path.dirname(tornado.__file__), "test")
        files = {
            "certfile": os.path.join(folder, "test.crt"),
            "keyfile": os.path.join(folder, "test.key"),
        }
        return files if all(map(os.path.isfile, files.values())) else tls.default_ssl_options()

    def get_ssl_options(self) -> Any:
        """Return the server's `ssl_options`: a dict or an SSLContext."""
        return self.default_ssl_options()

    def get_httpserver_options(self) -> dict[str, Any]:
        """Return keyword arguments for the HTTPServer, with `ssl_options` among them."""
        return {"ssl_options": self.get_ssl_options()}

    def get_http_client(self) -> AsyncHTTPClient:
        """Return a client of this test's own, which accepts any certificate."""
        return AsyncHTTPClient(force_instance=True, defaults={"validate_cert": False})

    def get_protocol(self) -> str:
        """Return the scheme of the server's URLs."""
        return "https"
