"""A handler for every exception hides none that it answers with a 500."""

import falcon
import falcon.asgi
import flask
import pytest
from werkzeug.exceptions import InternalServerError

from asynctest_kit import TestClient
from tests.servers.apps import Boom


def view(name, deliberate):
    errors = {"boom": Boom(), "mapped": KeyError(), "excused": OSError(), "deliberate": deliberate}
    raise errors[name]


def status_for(error):
    return 503 if isinstance(error, OSError) else 500


def flask_like(library):
    app = getattr(library, library.__name__.title())("shop")
    pages = library.Blueprint("pages", __name__)
    pages.get("/<name>")(lambda name: view(name, InternalServerError()))
    pages.errorhandler(LookupError)(lambda error: ("", 500))
    app.errorhandler(Exception)(lambda error: ("", status_for(error)))
    app.register_blueprint(pages)
    return app


def falcon_like(kind):
    def sink(req, resp):
        view(req.path[1:], falcon.HTTPInternalServerError())

    def answer(req, resp, error, params):
        resp.status = status_for(error)

    async def async_sink(req, resp):
        sink(req, resp)

    async def async_answer(req, resp, error, params):
        answer(req, resp, error, params)

    app, is_async = kind(), kind is falcon.asgi.App
    app.add_sink(async_sink if is_async else sink)
    app.add_error_handler((Exception, LookupError), async_answer if is_async else answer)
    return app


APPS = {
    "flask": lambda: flask_like(flask),
    "quart": lambda: flask_like(pytest.importorskip("quart")),
    "falcon": lambda: falcon_like(falcon.App),
    "falcon.asgi": lambda: falcon_like(falcon.asgi.App),
}


@pytest.mark.parametrize("transport", ["memory", "socket"])
@pytest.mark.parametrize("name", APPS)
def test_only_what_no_other_handler_takes_is_the_app_error(name, transport):
    with TestClient(APPS[name](), transport=transport) as client:
        responses = [client.get(path) for path in ("/boom", "/mapped", "/excused", "/deliberate")]
    assert [(each.code, repr(each.app_error)) for each in responses] == [
        *((500, "Boom()"), (500, "None"), (503, "None"), (500, "None"))
    ]
