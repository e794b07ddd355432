"""What the app sees, the same in every way of reaching it."""

import copy
import io
import json

import pytest
from werkzeug.formparser import parse_form_data

from asynctest_kit.client.clients import TestClient
from tests.http.support import as_asgi, body, http_only, on_every_backend, reply, start


def parse_form(request):
    environ = {
        "wsgi.input": io.BytesIO(request.body),
        "CONTENT_TYPE": request.headers["content-type"],
        "CONTENT_LENGTH": request.headers["content-length"],
    }
    return parse_form_data(environ)[1:]


def test_every_verb(serve, seen):
    client = serve()
    verbs = ["get", "head", "post", "put", "patch", "delete", "options"]
    for verb in verbs:
        assert getattr(client, verb)("/x").code == 200
    client.request("lock", "/x")
    assert [each.method for each in seen] == [*map(str.upper, verbs), "LOCK"]
    with_length = [each.method for each in seen if each.headers.get("content-length") == "0"]
    assert with_length == ["POST", "PUT", "PATCH"]


def test_the_target_is_sent_as_typed_and_decoded_once(serve, seen):
    client = serve()
    for typed, raw, path, query in [
        ("/a%252Fb", "/a%252Fb", "/a%2Fb", ""),
        ("/a%2fb", "/a%2fb", "/a/b", ""),
        ("//a/../b/./", "//a/../b/./", "//a/../b/./", ""),
        ("/café x?q=é +%zz[]", "/caf%C3%A9%20x", "/café x", "q=%C3%A9%20+%zz[]"),
        ("/100%", "/100%", "/100%", ""),
        ("/a\r\nX: y", "/a%0D%0AX:%20y", "/a\r\nX: y", ""),
        ("/a?b=1#fragment", "/a", "/a", "b=1"),
        ("items", "/items", "/items", ""),
        ("", "/", "/", ""),
    ]:
        client.get(typed)
        got = seen[-1]
        sent = got.raw["raw_path"].decode() if "raw_path" in got.raw else got.raw["RAW_URI"]
        assert (sent.partition("?")[0], got.path, got.query) == (raw, path, query)


def test_queries(serve, seen):
    client = serve()
    client.get("/", params={"a": [1, "x,y"], "b": "é &", "none": None, "on": True, "e": ""})
    client.get("/", params={"a": [1, "x,y"]}, params_csv=True)
    client.get("/", params=[("a", 1), ("b", 2), ("a", 3)])
    client.get("/", query_string="?a=%zz&b= #")
    client.get("/", query_string=b"a=\xff")
    assert [each.query for each in seen] == [
        "a=1&a=x%2Cy&b=%C3%A9+%26&on=true&e=",
        "a=1,x%2Cy",
        "a=1&b=2&a=3",
        "a=%zz&b=%20%23",
        "a=%FF",
    ]


def test_headers_repeat_override_and_go_away(serve, seen):
    client = serve(headers={"X-Default": "d", "X-Kept": "k", "X-Gone": "g"})
    own = [("X-A", "1"), ("x-a", 2), ("x-default", " own "), ("X-Gone", None), (b"X-B", b"\xe9")]
    client.get("/", headers=own)
    assert {name: value for name, value in seen[0].headers.items() if name[:2] == "x-"} == {
        "x-kept": "k",
        "x-a": "1,2",
        "x-default": "own",
        "x-b": "é",
    }
    assert seen[0].headers["host"] == client.make_url().removeprefix("http://")


@on_every_backend
def test_bodies(serve, seen):
    client = serve()
    client.post("/", body="é")
    client.post("/", body="é", content_type="text/plain; charset=latin-1")
    client.post("/", body=iter([b"a", b"", "é"]))
    client.post("/", body=io.BytesIO(b"x" * 200_000))
    client.post("/", body=iter([b"ab", b"c"]), headers={"Content-Length": 3})
    client.post("/", body=b"abc", headers={"Transfer-Encoding": "chunked"})
    client.get("/", data=b"raw")
    expected = [b"\xc3\xa9", b"\xe9", b"a\xc3\xa9", b"x" * 200_000, b"abc", b"abc", b"raw"]
    assert [each.body for each in seen] == expected


@on_every_backend
def test_a_body_larger_than_any_buffer(serve):
    content = bytes(range(256)) * 80_000
    client = serve(lambda request: reply(request.body))
    assert client.post("/", body=content).body == content
    assert client.post("/", body=io.BytesIO(content)).body == content


def test_json_and_forms(serve, seen):
    client = serve()
    for value in ({"a": "é"}, [], 0, False, ""):
        client.post("/", json=value)
        assert json.loads(seen[-1].body) == value
        assert seen[-1].headers["content-type"] == "application/json"
    client.post("/", json={}, content_type="application/problem+json")
    assert seen[-1].headers["content-type"] == "application/problem+json"
    client.post("/", data={"a": ["1", "é &"], "b": 2})
    assert parse_form(seen[-1])[0].to_dict(flat=False) == {"a": ["1", "é &"], "b": ["2"]}


def test_uploads(serve, seen, tmp_path):
    path = tmp_path / "notes.txt"
    path.write_bytes(b"from disk")
    files = {
        "one": ('a "b"\\é.png', b"\r\n--\0"),
        "many": [path, ("x", io.BytesIO(b"x"), "a/b")],
        "bare": "text",
    }
    serve().post("/", data={"title": "é"}, files=files)
    form, uploads = parse_form(seen[0])
    assert form.to_dict() == {"title": "é"}
    found = []
    for name, upload in uploads.items(multi=True):
        found.append((name, upload.filename, upload.content_type, upload.read()))
        upload.close()
    assert found == [
        ("one", 'a "b"\\é.png', "image/png", b"\r\n--\0"),
        ("many", "notes.txt", "text/plain", b"from disk"),
        ("many", "x", "a/b", b"x"),
        ("bare", "bare", "application/octet-stream", b"text"),
    ]


def test_basic_auth(serve, seen):
    client = serve()
    client.get("/", auth=("Aladdin", "open sesame"))
    client.get(client.make_url("/").replace("://", "://Aladdin:open%20sesame@"))
    assert [each.headers["authorization"] for each in seen] == [
        "Basic QWxhZGRpbjpvcGVuIHNlc2FtZQ=="
    ] * 2


@on_every_backend
def test_an_error_in_the_body_iterator_is_the_tests_own(serve):
    def failing():
        yield b"a"
        raise KeyError("mine")

    client = serve()
    with pytest.raises(KeyError, match="mine"):
        client.post("/", body=failing())
    with pytest.raises(ValueError, match="Content-Length is 5, but its body has 2"):
        client.post("/", body=iter([b"ab"]), headers={"Content-Length": "5"})


def test_simulated_addresses(serve_on, memory_way, seen):
    response = serve_on(memory_way).get(
        "/a b",
        scheme="https",
        host="Shop.example",
        port=8443,
        root_path="/é/",
        remote_addr="10.0.0.9",
        http_version="2",
        extras={"custom": 7},
    )
    assert response.url == "https://shop.example:8443/%C3%A9/a%20b"
    assert (seen[0].path, seen[0].headers["host"]) == ("/é/a b", "shop.example:8443")
    expected = {
        "asgi": {"scheme": "https", "server": ("shop.example", 8443), "root_path": "/é"}
        | {"client": ("10.0.0.9", 50000), "http_version": "2"},
        "wsgi": {"wsgi.url_scheme": "https", "SERVER_NAME": "shop.example", "SERVER_PORT": "8443"}
        | {"SCRIPT_NAME": "/Ã©", "PATH_INFO": "/a b", "REMOTE_ADDR": "10.0.0.9"}
        | {"SERVER_PROTOCOL": "HTTP/2"},
    }[memory_way[0]] | {"custom": 7}
    assert {key: seen[0].raw[key] for key in expected} == expected


@on_every_backend
def test_a_simulated_disconnect_cuts_the_body_short(serve_on, memory_way, seen):
    client = serve_on(memory_way, lambda request: reply(status=400))
    assert client.post("/", body=b"abcdef", disconnect_after=4).code == 400
    assert client.post("/", body=iter([b"abc", b"def"]), disconnect_after=4).code == 400
    assert [each.body for each in seen] == [b"abcd"] * 2


@pytest.mark.parametrize(
    "option",
    [
        *({"host": "a"}, {"port": 1}, {"scheme": "http"}, {"root_path": "/a"}),
        *({"remote_addr": "10.0.0.1"}, {"http_version": "1.0"}, {"extras": {}}),
        *({"chunk_size": 1}, {"disconnect_after": 0}),
    ],
    ids=str,
)
def test_a_socket_refuses_what_it_cannot_simulate(serve_on, seen, option):
    client = serve_on(("asgi", "socket", "asyncio"))
    with pytest.raises(ValueError, match=f"{next(iter(option))}= can only be simulated in memory"):
        client.get("/", **option)
    assert not seen


def test_http_2_has_no_chunked_coding(serve_on, memory_way, seen):
    serve_on(memory_way).post(body=iter([b"a", b"b"]), http_version="2")
    assert seen[0].body == b"ab"
    assert "transfer-encoding" not in seen[0].headers


def test_a_repeated_request_is_not_spoilt_by_what_the_app_did_to_the_last():
    scopes = []

    @http_only
    async def app(scope, receive, send):
        scopes.append(copy.deepcopy(scope))
        for name in ("headers", "asgi"):
            scope[name].clear()
        scope["path"] = scope["state"]["left"] = "/other"
        if scope["type"] == "websocket":
            await send({"type": "websocket.accept"})
        else:
            await send(start())
            await send(body())

    with TestClient(app) as client:
        client.get()
        with client.websocket():
            pass
        client.get()
        client.headers["A"] = "b"
        client.get()
    assert scopes[0] == scopes[2]
    assert scopes[3]["headers"] == [*scopes[0]["headers"], (b"a", b"b")]


def test_a_repeated_request_follows_a_server_to_its_new_port():
    client = TestClient(as_asgi(lambda request: reply()), transport="socket")
    for _ in range(2):
        with client:
            assert client.get().url == client.server.make_url("/")


def test_in_a_part_bytes_are_sent_as_they_are_and_text_as_utf_8(serve_on, seen):
    headers = {"X-Bytes": b"\xe9\xff", "X-Text": ["é", "€"]}
    upload = ("é.txt", "x", b"text/plain; a=\xe9", headers)
    serve_on(("wsgi", "memory", None)).post("/", files={b"f\xe9": upload})
    assert seen[0].body.split(b"\r\n")[1:6] == [
        b'Content-Disposition: form-data; name="f\xe9"; filename="\xc3\xa9.txt"',
        b"Content-Type: text/plain; a=\xe9",
        b"X-Bytes: \xe9\xff",
        "X-Text: é".encode(),
        "X-Text: €".encode(),
    ]
