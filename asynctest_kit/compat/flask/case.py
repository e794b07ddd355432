"""A test case for a Flask app."""

from typing import Any

from flask import Flask
from flask.ctx import AppContext, RequestContext
from flask.testing import FlaskCliRunner

from asynctest_kit.cases.async_case import AsyncTestCase
from asynctest_kit.compat.flask.client import FlaskClient


class FlaskTestCase(AsyncTestCase, strict=False):
    """A test case with the `app` from `get_app`, a `client` for it, and a CLI `runner`."""

    app: Flask
    client: FlaskClient
    runner: FlaskCliRunner

    def setUp(self) -> None:
        """Make the app, the client and the runner."""
        super().setUp()
        self.app = self.get_app()
        if not isinstance(self.app, Flask):
            raise TypeError(f"get_app() must return a Flask app, not {self.app!r}.")
        self.client = self.get_client()
        self.runner = self.app.test_cli_runner()

    def get_app(self) -> Flask:
        """Return the app under test. Called once for each test."""
        raise NotImplementedError(f"{type(self).__name__} needs a get_app() that returns the app.")

    def get_client(self) -> FlaskClient:
        """Return a new client: of the app's `test_client_class` if it has one, else the kit's."""
        client_class: Any = self.app.test_client_class or FlaskClient
        client: FlaskClient = client_class(self.app, self.app.response_class, use_cookies=True)
        return client

    def app_context(self) -> AppContext:
        """Return an app context, for a `with` block or for `self.enterContext`."""
        return self.app.app_context()

    def request_context(self, *args: Any, **kwargs: Any) -> RequestContext:
        """Return the context of a request with the arguments of `client.open`, but run no view."""
        return self.app.test_request_context(*args, **kwargs)
