"""Redirects and cookies, through each transport."""

from urllib.parse import parse_qsl

import pytest

from asynctest_kit.http.errors import BrokenResponse
from asynctest_kit.http.response import TooManyRedirects
from tests.http.support import reply


def told(request):
    """Answer with the status and headers that the query names."""
    fields = parse_qsl(request.query, encoding="latin-1")
    status = int(dict(fields).get("status", 200))
    return reply(b"here", status, [field for field in fields if field[0] != "status"])


def to(location, status=302, **more):
    return {"status": status, "location": location, **more}


def test_redirects_are_not_followed_unless_asked(serve):
    response = serve(told).get("/", params=to("/b"))
    assert (response.code, response.headers["location"], response.history) == (302, "/b", [])


def test_history_and_the_final_url(serve):
    client = serve(told, follow_redirects=True)
    response = client.get("/a/b/c", params=to("../d?status=301&location=/é#top"))
    assert [(each.code, each.text) for each in response.history] == [(302, "here"), (301, "here")]
    assert response.history[1].url == client.make_url("/a/d?status=301&location=/%C3%A9")
    assert (response.code, response.url) == (200, client.make_url("/%C3%A9"))
    assert client.get("/", params={"status": 302}).code == 302  # it names no location
    assert client.get("/", params=to("/b", 201)).code == 201


def test_method_and_body_follow_the_status(serve, seen):
    client = serve(told, follow_redirects=True)
    for status, method, then in [
        *((301, "POST", "GET"), (302, "POST", "GET"), (301, "PUT", "PUT"), (302, "PUT", "PUT")),
        *((303, "POST", "GET"), (303, "DELETE", "GET"), (307, "POST", "POST")),
        (308, "POST", "POST"),
    ]:
        client.request(method, "/", params=to("/b", status), json=1)
        last = seen[-1]
        kept = (b"1", "application/json") if then == method else (b"", None)
        assert (last.method, last.path) == (then, "/b")
        assert (last.body, last.headers.get("content-type")) == kept
    client.head("/", params=to("/b", 303))
    assert seen[-1].method == "HEAD"


def test_a_spent_iterator_is_not_sent_again_as_an_empty_body(serve):
    with pytest.raises(ValueError, match=r"307 redirect .* needs the body again"):
        serve(told).post("/", params=to("/b", 307), body=iter([b"a"]), follow_redirects=True)


def test_the_limit_is_twenty(serve):
    def countdown(request):
        left = int(request.query)
        return reply(status=302, location=f"?{left - 1}") if left else reply(b"done")

    client = serve(countdown, follow_redirects=True)
    assert client.get("/?20").text == "done"
    with pytest.raises(TooManyRedirects, match="more than 20 times") as caught:
        client.get("/?21")
    assert len(caught.value.history) == 21


def test_credentials_stay_with_their_origin(serve, seen, way):
    client = serve(told, follow_redirects=True, headers={"Authorization": "secret", "X-A": "1"})
    here = client.make_url("/b")
    other = here.replace("127.0.0.1", "localhost") if way[1] == "socket" else "http://b.test/b"
    client.cookies["jar"] = "1"
    for location in (here, other):
        client.get("/", params=to(location), cookies={"own": "2"})
    names = ("authorization", "cookie", "x-a", "host")
    assert [[each.headers.get(name) for name in names] for each in seen[1::2]] == [
        ["secret", "jar=1; own=2", "1", here.split("/")[2]],
        [None, None, "1", other.split("/")[2]],
    ]


def test_a_host_header_names_the_site_for_redirects_and_cookies(serve, seen):
    client = serve(told, headers={"Host": "www.shop.localhost"}, follow_redirects=True)
    cookie = {"set-cookie": "a=1; Domain=shop.localhost"}
    client.get("/", params=to("http://www.shop.localhost/b", **cookie))
    assert (seen[1].headers["host"], seen[1].headers["cookie"]) == ("www.shop.localhost", "a=1")


def test_a_location_that_is_not_http(serve):
    client = serve(told, follow_redirects=True)
    for location in ("mailto:a@b.test", "myapp://done", "http://["):
        with pytest.raises(BrokenResponse, match="cannot be followed"):
            client.get("/", params=to(location))


def test_a_redirect_keeps_the_root_path_while_it_stays_below_it(serve_on, memory_way, seen):
    client = serve_on(memory_way, told, follow_redirects=True)
    for location in ("/app/b", "/apple"):
        client.get("/", params=to(location), root_path="/app")
    roots = [each.raw.get("root_path", each.raw.get("SCRIPT_NAME")) for each in seen[1::2]]
    assert (roots, seen[1].path, seen[3].path) == (["/app", ""], "/app/b", "/apple")


def test_an_app_error_behind_a_redirect_is_on_the_last_response(serve):
    client = serve(lambda request: told(request) if request.query else 1 / 0)
    response = client.get("/", params=to("/b"), follow_redirects=True)
    assert isinstance(response.app_error, ZeroDivisionError)
    assert response.history[0].app_error is None


def test_cookies_are_kept_sent_and_deleted(serve, seen):
    client = serve(told)
    both = ["a=1; Secure; HttpOnly; Novel=x", "b=2; Path=/only"]
    response = client.get("/", params={"set-cookie": both})
    assert response.cookies["a"].http_only and response.cookies["b"].path == "/only"
    assert dict(client.cookies) == {"a": "1", "b": "2"}
    client.get("/")
    client.get("/only/x")
    client.get("/", cookies={"a": "own", "c": "3"})
    client.get("/", headers={"Cookie": "raw"})
    client.get("/", params={"set-cookie": "a=; Max-Age=0"})
    client.get("/")
    sent = [each.headers.get("cookie") for each in seen]
    assert sent == [None, "a=1", "b=2; a=1", "a=own; c=3", "raw", "a=1", None]


def test_cookies_are_rebuilt_on_each_hop(serve, seen):
    client = serve(told, follow_redirects=True, cookies={"gone": "1"})
    changes = {"set-cookie": ["new=1", "gone=; Max-Age=0", "own=fresh", "far=1; Path=/far"]}
    client.get("/", params=to("/b", **changes), cookies={"own": "stale", "kept": "1"})
    assert seen[1].headers["cookie"] == "new=1; own=fresh; kept=1"


def test_the_jar_can_be_turned_off(serve, seen):
    client = serve(told, use_cookies=False)
    assert client.get("/", params={"set-cookie": "a=1"}).cookies["a"].value == "1"
    client.get("/", cookies={"b": "2"})
    assert (seen[1].headers["cookie"], dict(client.cookies)) == ("b=2", {})


def test_a_cookie_header_is_rebuilt_too(serve, seen):
    changes = {"set-cookie": "a=new"}
    client = serve(told, follow_redirects=True)
    client.get("/", params=to("/b", **changes), headers={"Cookie": "a=old; b=2"})
    assert [each.headers["cookie"] for each in seen] == ["a=old; b=2", "a=new; b=2"]


def test_a_malformed_host_header_reaches_the_app(serve, seen):
    serve(told, cookies={"a": "1"}).get("/", headers={"Host": "bad host:x"})
    assert (seen[0].headers["host"], seen[0].headers["cookie"]) == ("bad host:x", "a=1")


@pytest.mark.parametrize(
    ("location", "url"),
    [
        ("g", "http://a/b//c/g"),
        ("g//h/", "http://a/b//c/g//h/"),
        ("/g?", "http://a/g?"),
        ("?y", "http://a/b//c/d;p?y"),
        ("?", "http://a/b//c/d;p?"),
        ("g?y/../x#s", "http://a/b//c/g?y/../x"),
        (".", "http://a/b//c/"),
        ("..", "http://a/b//"),
        ("../../../../g", "http://a/g"),
        ("g./..g/./h", "http://a/b//c/g./..g/h"),
        ("//g?y", "http://g/?y"),
        ("HTTPS://g/x/../h", "https://g/h"),
    ],
)
def test_a_location_is_resolved_by_rfc_3986(serve_on, seen, location, url):
    def handler(request):
        return reply(status=302, location=location) if len(seen) == 1 else reply()

    client = serve_on(("wsgi", "memory", None), handler)
    assert client.get("http://a/b//c/d;p?q", follow_redirects=True).url == url
