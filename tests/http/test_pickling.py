"""A parallel runner pickles a test's exception to send it from its worker."""

import copyreg
import pickle
import threading
from unittest import mock

import pytest
import tblib.pickling_support

import asynctest_kit as kit
from tests.http.support import as_asgi, body, reply, sending, start


class Stubborn(Exception):
    def __init__(self):
        self.lock = threading.Lock()


def crash(request):
    raise Stubborn


def read_a_stream():
    with kit.TestClient(as_asgi(lambda request: reply(status=404))).stream("GET") as response:
        response.raise_for_status()


def send_what_cannot_be_pickled():
    client = kit.TestClient(as_asgi(lambda request: reply(b"{}", 400, set_cookie="a=1")))
    response = client.post(body=(b"x" for _ in "ab"), extras={"lock": threading.Lock()})
    assert (response.json, response.cookies["a"].value, len(response.headers)) == ({}, "1", 2)
    response.raise_for_status()


def talk(*events):
    with kit.TestClient(sending(*events)).websocket() as socket:
        socket.receive()


def get(app, **options):
    return kit.TestClient(app, **options).get()


async def fail_to_start(scope, receive, send):
    await send({"type": "lifespan.startup.failed"})


CLOSE = {"type": "websocket.close", "code": 4000, "reason": "bye"}
CASES = [
    (kit.HTTPError, read_a_stream),
    (kit.HTTPError, send_what_cannot_be_pickled),
    (kit.WebSocketRefused, lambda: talk(CLOSE)),
    (kit.WebSocketClosed, lambda: talk({"type": "websocket.accept"}, CLOSE)),
    (kit.BrokenResponse, lambda: get(sending(start()))),
    (kit.ProtocolViolation, lambda: get(sending(), raise_app_errors=True)),
    (kit.ResponseTooLarge, lambda: get(sending(start(), body(b"ab")), max_body_size=1)),
    (kit.LifespanError, lambda: get(fail_to_start)),
    (
        kit.TooManyRedirects,
        lambda: get(
            as_asgi(lambda request: reply(status=302, location="/")), follow_redirects=True
        ),
    ),
]


@pytest.mark.parametrize("with_tblib", [False, True])
@pytest.mark.parametrize(("kind", "fail"), CASES)
def test_an_exception_survives(kind, fail, with_tblib):
    with pytest.raises(kind) as caught:
        fail()
    error = caught.value
    with mock.patch.dict(copyreg.dispatch_table):
        if with_tblib:
            tblib.pickling_support.install()
        copy = pickle.loads(pickle.dumps(error))
    assert (type(copy), str(copy), repr(vars(copy))) == (kind, str(error), repr(vars(error)))


def test_an_app_error_that_cannot_be_pickled_leaves_its_text():
    copy = pickle.loads(pickle.dumps(get(as_asgi(crash))))
    assert (copy.code, str(copy.app_error)) == (500, "Stubborn()")
