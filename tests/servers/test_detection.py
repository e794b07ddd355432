import contextlib
import functools

import falcon
import falcon.asgi
import flask
import pytest
import tornado.httpserver
import tornado.routing
import tornado.web
import tornado.wsgi
from aiohttp import web
from asgiref.wsgi import WsgiToAsgi
from fastapi import FastAPI
from starlette.middleware.gzip import GZipMiddleware
from werkzeug.middleware.proxy_fix import ProxyFix

from asynctest_kit.frameworks.detect import detect_kind, why_asyncio_only
from tests.servers.apps import plain_asgi


async def asgi(scope, receive, send):
    raise AssertionError("detection must not call the app")


def wsgi(environ, start_response):
    raise AssertionError("detection must not call the app")


async def configured_asgi(config, scope, receive, send): ...
def configured_wsgi(config, environ, start_response): ...


class PassThrough:
    def __init__(self, app):
        self.app = app

    def __call__(self, *args, **kwargs):
        return self.app(*args, **kwargs)


def closure(app):
    return lambda *args: app(*args)


def decorated(app):
    return functools.wraps(app)(lambda *args: app(*args))


@functools.wraps(wsgi)
async def adapter(scope, receive, send): ...


class WSGIClass:
    def __init__(self, environ, start_response): ...


APPS = {
    "asgi": [
        asgi,
        FastAPI(),
        falcon.asgi.App(),
        GZipMiddleware(asgi),
        WsgiToAsgi(wsgi),
        adapter,
        functools.partial(configured_asgi, {}),
        functools.partial(GZipMiddleware(asgi)),
        lambda scope, receive, send: asgi(scope, receive, send),
    ],
    "wsgi": [
        wsgi,
        flask.Flask(__name__),
        flask.Flask(__name__).wsgi_app,
        falcon.App(),
        ProxyFix(wsgi),
        WSGIClass,
        functools.partial(configured_wsgi, {}),
        lambda environ, start_response, extra=None: [],
    ],
    "tornado": [
        tornado.web.Application(),
        tornado.routing.RuleRouter(),
        tornado.wsgi.WSGIContainer(wsgi),
        tornado.httpserver.HTTPServer(tornado.web.Application()),
    ],
    "aiohttp": [web.Application()],
}


@pytest.mark.parametrize(("kind", "app"), [(k, app) for k, apps in APPS.items() for app in apps])
def test_kind_is_detected(kind, app):
    assert [detect_kind(app), detect_kind(app)] == [kind, kind]


@pytest.mark.parametrize("wrap", [PassThrough, closure, decorated, functools.partial])
def test_kind_is_seen_through_middleware_that_takes_any_arguments(wrap):
    assert detect_kind(wrap(wrap(asgi))) == "asgi"
    assert detect_kind(wrap(wrap(wsgi))) == "wsgi"


def test_an_explicit_kind_wins():
    assert detect_kind(lambda *args: None, "wsgi") == "wsgi"
    with pytest.raises(ValueError, match="kind='ASGI3' must be one of 'asgi'"):
        detect_kind(asgi, "ASGI3")
    with pytest.raises(TypeError, match="Cannot tell how to serve None"):
        detect_kind(None, "asgi")


@pytest.mark.parametrize(
    ("thing", "hint"),
    [
        (None, "`return` missing"),
        ("shop:app", "pass the object itself"),
        (lambda: asgi, "call it"),
        (FastAPI, "call it"),
        (lambda *args: None, "kind='asgi'"),
        (42, "42"),
    ],
)
def test_anything_else_gets_the_accepted_kinds(thing, hint):
    with pytest.raises(TypeError, match=r"ASGI.*WSGI.*Tornado.*aiohttp") as raised:
        detect_kind(thing)
    assert hint in str(raised.value)


def test_apps_that_need_asyncio_are_known_through_middleware():
    assert why_asyncio_only(GZipMiddleware(falcon.asgi.App()), "asgi") == (
        "A Falcon ASGI app needs asyncio"
    )
    assert why_asyncio_only(GZipMiddleware(FastAPI()), "asgi") is None
    assert why_asyncio_only(falcon.App(), "wsgi") is None


def test_an_app_behind_a_partial_of_a_general_wrapper():
    def call(inner, *args):
        return inner(*args)

    assert detect_kind(functools.partial(call, plain_asgi)) == "asgi"


def test_a_wrapper_whose_closure_is_not_yet_filled():
    app = plain_asgi

    def wrapper(*args):
        return later(app(*args))

    assert detect_kind(wrapper) == "asgi"
    later = None


def test_an_app_that_was_not_awaited():
    async def make_app(): ...

    with contextlib.closing(make_app()) as pending:
        with pytest.raises(TypeError, match="has to be awaited first"):
            detect_kind(pending)


def test_a_callable_with_no_signature():
    with pytest.raises(TypeError, match="Cannot tell how to serve"):
        detect_kind(max)
