"""A client that calls a Flask app on the test's thread, so its contexts can outlive a request."""

import contextlib
import copy
import functools
import importlib.metadata
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self
from urllib.parse import urlsplit

from flask import Flask
from flask.sessions import SessionMixin
from werkzeug.datastructures import Headers
from werkzeug.http import dump_cookie
from werkzeug.test import ClientRedirectError
from werkzeug.wrappers import Request, Response

from asynctest_kit.apps.wsgi.environ import Environ
from asynctest_kit.compat.flask.builder import EnvironBuilder
from asynctest_kit.compat.flask.cookies import Cookie, Cookies
from asynctest_kit.compat.flask.response import TestResponse, response_class_for
from asynctest_kit.compat.naming import named
from asynctest_kit.compat.wsgi import Reply

#: Ten times what a browser follows. Only a chain that never repeats itself gets this far.
MAX_REDIRECTS = 200

_REDIRECTS = (301, 302, 303, 305, 307, 308)
_REPEATING_REDIRECTS = (307, 308)
#: Flask calls the function under this key with each context that it is about to pop.
_CONTEXT_HOOK = "werkzeug.debug.preserve_context"


@functools.cache
def _user_agent() -> str:
    return f"Werkzeug/{importlib.metadata.version('werkzeug')}"


def _verb(method: str) -> Callable[..., TestResponse]:
    def send(self: "FlaskClient", *args: Any, **kw: Any) -> TestResponse:
        return self.open(*args, **kw | {"method": method})

    return named(send, f"FlaskClient.{method.lower()}", f"Call `open` with the method {method}.")


class FlaskClient:
    """A client for `application`. Each request has the test's deadline.

    Inside `with client:`, the `request`, `session` and `g` of the last request stay readable until
    the next request or the end of the block.
    """

    def __init__(
        self,
        application: Flask,
        response_wrapper: type[Response] | None = None,
        use_cookies: bool = True,
        allow_subdomain_redirects: bool = False,
    ) -> None:
        self.application = application
        self.response_wrapper = response_class_for(response_wrapper)
        self.allow_subdomain_redirects = allow_subdomain_redirects
        #: What every environ starts from.
        self.environ_base: Environ = {"REMOTE_ADDR": "127.0.0.1", "HTTP_USER_AGENT": _user_agent()}
        self.preserve_context = False
        self._cookies = Cookies() if use_cookies else None
        self._kept = contextlib.ExitStack()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.application!r}>"

    def __enter__(self) -> Self:
        if self.preserve_context:
            raise RuntimeError("Cannot nest client invocations: `with client:` is already open.")
        self.preserve_context = True
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.preserve_context = False
        self._kept.close()

    def open(
        self, *args: Any, buffered: bool = False, follow_redirects: bool = False, **kwargs: Any
    ) -> TestResponse:
        """Send a request: the arguments of `EnvironBuilder`, or a builder, environ or request.

        The body is read when it is asked for. With `buffered`, it is read and closed at once.
        """
        request = self._request_from(args, kwargs)
        self._kept.close()
        contexts: list[contextlib.AbstractContextManager[object]] = []
        if self.preserve_context:
            request.environ[_CONTEXT_HOOK] = contexts.append
        response = self.response_wrapper(*self.run_wsgi_app(request.environ, buffered), request)
        response.json_module = self.application.json  # type: ignore[assignment]
        if follow_redirects and response.status_code in _REDIRECTS:
            return self._follow(response, buffered)
        while contexts:
            self._kept.enter_context(contexts.pop(0))
        return response

    get = _verb("GET")
    head = _verb("HEAD")
    post = _verb("POST")
    put = _verb("PUT")
    patch = _verb("PATCH")
    delete = _verb("DELETE")
    options = _verb("OPTIONS")
    trace = _verb("TRACE")

    def _request_from(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Request:
        given = args[0] if args else None
        if isinstance(given, dict):
            given = EnvironBuilder.from_environ(given, app=self.application)
        if isinstance(given, Request):
            request = copy.copy(given)
            request.environ = dict(given.environ)
        elif hasattr(given, "get_request"):  # any library's builder
            request = given.get_request()  # type: ignore[union-attr]
        else:
            with contextlib.closing(EnvironBuilder(self.application, *args, **kwargs)) as builder:
                request = builder.get_request()
        for key, value in self.environ_base.items():
            request.environ.setdefault(key, value)
        request.remote_addr = request.environ.get("REMOTE_ADDR")
        return request

    def run_wsgi_app(
        self, environ: Environ, buffered: bool = False
    ) -> tuple[Iterable[bytes], str, Headers]:
        """Call the app with the client's cookies. Return the body, the status and the headers."""
        if self._cookies is not None:
            self._cookies.attach(environ)
        reply = Reply(self.application, dict(environ), whole=buffered)
        headers = Headers(reply.fields)
        if self._cookies is not None:
            self._cookies.store_all(headers.getlist("Set-Cookie"), environ)
        return list(reply) if buffered else reply, reply.status, headers

    def _follow(self, response: TestResponse, buffered: bool) -> TestResponse:
        hops: dict[tuple[int, str | None], TestResponse] = {}
        while response.status_code in _REDIRECTS:
            response.make_sequence()
            response.close()
            code, location = hop = response.status_code, response.location
            if hop in hops:
                raise ClientRedirectError(f"Loop detected: a second {code} to {location}.")
            if len(hops) == MAX_REDIRECTS:
                raise ClientRedirectError(f"Still going, to {location}, after {len(hops)} hops.")
            hops[hop] = response
            response = self.resolve_redirect(response, buffered=buffered)
            response.history = tuple(hops.values())
        return response

    def resolve_redirect(self, response: TestResponse, buffered: bool = False) -> TestResponse:
        """Follow one redirect, which must stay on the same host."""
        if response.location is None:
            raise ClientRedirectError(f"The {response.status} response has no Location to follow.")
        target = urlsplit(response.location)
        builder = EnvironBuilder.from_environ(
            response.request.environ, app=self.application, path=target.path
        )
        builder.query_string = target.query
        if target.netloc:
            old_name = builder.server_name
            builder.url_scheme, builder.host = target.scheme or builder.url_scheme, target.netloc
            self._check_move(old_name, builder.server_name)
        if not f"{builder.path}/".startswith(f"{builder.script_root}/"):
            builder.script_root = ""
        builder.path = builder.path.removeprefix(builder.script_root)
        if response.status_code in _REPEATING_REDIRECTS and builder.input_stream is not None:
            builder.input_stream.seek(0, 2)
            builder.input_stream.seek(-(response.request.content_length or 0), 1)
        else:
            builder.method = "HEAD" if builder.method == "HEAD" else "GET"
            builder.input_stream = builder.content_type = None
            builder.headers.remove("Transfer-Encoding")
        return self.open(builder, buffered=buffered)

    def _check_move(self, old: str, new: str) -> None:
        if new != old and not new.endswith(f".{old}"):
            raise RuntimeError(
                f"Following external redirects is not supported. This one goes from {old} to "
                f"{new}; leave follow_redirects off, and check response.location."
            )
        if new != old and not self.allow_subdomain_redirects:
            raise RuntimeError(
                f"Following subdomain redirects is not enabled. To go on to {new}, give the "
                "client allow_subdomain_redirects=True."
            )

    @property
    def _jar(self) -> Cookies:
        if self._cookies is None:
            raise TypeError("Cookies are disabled. This needs a client with use_cookies=True.")
        return self._cookies

    def get_cookie(self, key: str, domain: str = "localhost", path: str = "/") -> Cookie | None:
        """Return the cookie with exactly this name, domain and path, or None."""
        return self._jar.get((domain.lower(), path, key))

    def set_cookie(
        self,
        key: str,
        value: str = "",
        *,
        domain: str = "localhost",
        origin_only: bool = True,
        path: str = "/",
        **kwargs: Any,
    ) -> None:
        """Store a cookie. Other keywords are those of `werkzeug.http.dump_cookie`."""
        header = dump_cookie(key, value, domain=domain, path=path, **kwargs)
        self._jar.store(header, domain, origin_only=origin_only)

    def delete_cookie(self, key: str, *, domain: str = "localhost", path: str = "/") -> None:
        """Forget a cookie, if the client has it."""
        self._jar.pop((domain.lower(), path, key), None)

    @contextlib.contextmanager
    def session_transaction(self, *args: Any, **kwargs: Any) -> Iterator[SessionMixin]:
        """Give the client's session to a `with` block, and save it unless the block raises.

        The arguments describe the request that the session is opened for.
        """
        jar, app = self._jar, self.application
        backend, context = app.session_interface, app.test_request_context(*args, **kwargs)
        jar.attach(context.request.environ)
        # The block runs outside the context, so it still sees a request that the client keeps.
        with context:
            session = backend.open_session(app, context.request)
        if session is None:
            raise RuntimeError(f"Session backend did not open a session: {backend!r} gave None.")
        yield session
        if not backend.is_null_session(session):
            test_task = app.response_class()
            with context:
                backend.save_session(app, session, test_task)
            jar.store_all(test_task.headers.getlist("Set-Cookie"), context.request.environ)
