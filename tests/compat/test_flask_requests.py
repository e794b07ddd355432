"""What the app sees of a request, with Flask's own client as the reference."""

import datetime
import io
import uuid

import flask
import flask.testing
import pytest
import werkzeug.test
from werkzeug.datastructures import Authorization, FileStorage, Headers, MultiDict

from asynctest_kit.compat.flask import EnvironBuilder, FlaskClient


def seen_by_app(client_class, send, **config):
    app, seen = flask.Flask(__name__), []
    app.config.update(config, TESTING=True)
    app.test_client_class = client_class

    @app.before_request
    def record():
        request = flask.request
        environ = {k: v for k, v in request.environ.items() if not k.startswith("werkzeug.")}
        del environ["wsgi.input"]
        if request.mimetype == "multipart/form-data":  # the boundary is random
            del environ["CONTENT_TYPE"], environ["CONTENT_LENGTH"]
        files = [
            (name, each.filename, each.content_type, each.headers.get("X-Part"), each.read())
            for name, each in request.files.items(multi=True)
        ]
        seen.append((environ, list(request.form.items(multi=True)), files, request.get_data()))
        return ""

    send(app.test_client())
    assert seen
    return seen


def part_way():
    stream = io.BytesIO(b"skipped|sent")
    stream.seek(8)
    return stream


SENDS = [
    lambda c: c.get(),
    lambda c: c.trace("/café/%2F a?x=é&y=%20#fragment"),
    lambda c: c.head("https://shop.test:8443/a?b=c"),
    lambda c: c.get("/a", "http://other.test/mount/"),
    lambda c: c.get("relative", subdomain="api", url_scheme="https"),
    lambda c: c.get(query_string={"a": [1, True], "none": None, "b": b"\xff", "c": "é &="}),
    lambda c: c.get(query_string={"marks": "a,b:c/d@e!f$g'h(i)j*k;l?m~n"}),
    lambda c: c.get(query_string=[("a", "1"), ("b", "2"), ("a", "3")]),
    lambda c: c.get("/?", headers=[("X-A", "1"), ("x-a", 2), ("X_B", "é"), ("Host", "h.test")]),
    lambda c: c.get(headers=Headers({"User-Agent": "me", "Cookie": "dropped=1"})),
    lambda c: c.get(auth=("ann", "pä:ss")),
    lambda c: c.get(auth=Authorization("bearer", token="abc")),
    lambda c: c.get(environ_base={"REMOTE_ADDR": "10.0.0.1", "PATH_INFO": "/lost"}),
    lambda c: c.get(environ_overrides={"PATH_INFO": "/won"}, multithread=True, run_once=True),
    lambda c: c.post(),
    lambda c: c.post(data="", content_type="text/plain"),
    lambda c: c.post(headers={"Content-Length": "0"}),
    lambda c: c.put(data="é", mimetype="text/plain"),
    lambda c: c.put(data=io.BytesIO(b"file"), content_length=1),
    lambda c: c.put(input_stream=part_way()),
    lambda c: c.patch(json={"z": datetime.date(2020, 1, 2), "a": uuid.UUID(int=1)}),
    lambda c: c.patch(json=[], content_type="application/merge-patch+json"),
    lambda c: c.patch(json={}, mimetype="text/plain"),
    lambda c: c.delete(data={"a": ["1", 2], "b": None, "c": "é,:/"}),
    lambda c: c.options(data=MultiDict([("a", "1"), ("a", "2")])),
    lambda c: c.post(data={"a": 1.5}, content_type="multipart/form-data"),
    lambda c: c.post(data={"a": "1"}, content_type="application/json"),
    lambda c: c.post(data={"note": "é", "f": (io.BytesIO(b"\r\n--"), "é.txt")}),
    lambda c: c.post(data={"f": [(io.BytesIO(b"1"), "a", "a/b"), (io.BytesIO(), "")]}),
    lambda c: c.post(data={"f": (io.BytesIO(b"1"), "a.tar.gz"), "g": io.BytesIO(b"no name")}),
    lambda c: c.post(data={"f": FileStorage(io.BytesIO(b"1"), "a.png"), "g": (__file__,)}),
    lambda c: c.post(data={"f": FileStorage(io.BytesIO(), "a", headers=Headers({"X-Part": "1"}))}),
    lambda c: c.open(werkzeug.test.EnvironBuilder("/built", method="PUT", data="x")),
    lambda c: c.open(werkzeug.test.create_environ("/environ", data="x", headers={"A": "b"})),
    lambda c: c.open(flask.Request.from_values("/request")),
]


@pytest.mark.parametrize("send", SENDS)
@pytest.mark.parametrize(
    "config",
    [{}, {"SERVER_NAME": "a.test:81", "APPLICATION_ROOT": "/é", "PREFERRED_URL_SCHEME": "https"}],
)
def test_the_app_sees_what_flasks_client_would_send(send, config):
    mine = seen_by_app(FlaskClient, send, **config)
    assert mine == seen_by_app(flask.testing.FlaskClient, send, **config)


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"json": {}, "data": "x"}, TypeError, "json= or data="),
        ({"data": "x", "input_stream": io.BytesIO()}, TypeError, "Leave out input_stream"),
        ({"data": [1]}, TypeError, "use json= for a list"),
        ({"data": {"a": {"b": 1}}}, TypeError, r"data\['a'\] is a dict"),
        ({"path": "/?a=1", "query_string": "b=2"}, ValueError, "has a query string"),
        ({"base_url": "http://a/?b"}, ValueError, "can't have a query string"),
        ({"base_url": "http://a/", "subdomain": "b"}, AssertionError, "Leave out subdomain"),
    ],
)
def test_contradictions_are_refused(keywords, error, message):
    with pytest.raises(error, match=message):
        FlaskClient(flask.Flask(__name__)).post(**keywords)


def test_a_builder_can_be_changed_before_it_is_sent():
    builder = EnvironBuilder(flask.Flask(__name__), "/a", "http://[::1]:81/", method="POST")
    builder.args["page"] = "2"
    builder.form["name"] = "ann"
    builder.mimetype_params["charset"] = "utf-8"
    request = builder.get_request()
    assert (request.url, request.form["name"]) == ("http://[::1]:81/a?page=2", "ann")
    assert request.content_type == "application/x-www-form-urlencoded; charset=utf-8"
    assert (builder.server_name, builder.server_port) == ("[::1]", 81)


def test_a_builder_has_every_attribute_of_flasks():
    app = flask.Flask(__name__)
    wanted = {name for name in dir(flask.testing.EnvironBuilder(app)) if name[0] != "_"}
    assert wanted <= set(dir(EnvironBuilder(app)))


def test_an_environ_is_not_decoded_a_second_time():
    app = flask.Flask(__name__)
    environ = EnvironBuilder(app, "/100%2541%3F").get_environ()
    assert EnvironBuilder.from_environ(environ, app=app).get_request().path == "/100%41?"


def test_uploads_are_closed_after_the_request():
    uploads = [io.BytesIO(b"1"), io.BytesIO(b"2")]
    FlaskClient(flask.Flask(__name__)).post(data={"f": [(each, "a") for each in uploads]})
    assert [each.closed for each in uploads] == [True, True]
