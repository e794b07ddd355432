"""The Set-Cookie parser and the jar, against RFC 6265."""

import email.utils
import http.cookies
import string
import time
from datetime import UTC, datetime
from unittest import mock

import freezegun
import pytest
from hypothesis import given
from hypothesis import strategies as st
from werkzeug.http import dump_cookie

from asynctest_kit.http.cookie_jar import CookieJar
from asynctest_kit.http.cookies import parse_cookie_date, parse_set_cookie
from asynctest_kit.http.urls import split_url
from tests.http.support import seeded

names = st.text(string.ascii_letters + string.digits + "-_.!", min_size=1)
values = st.text(st.characters(min_codepoint=0x21, max_codepoint=0xFF, exclude_characters=";"))
moments = st.datetimes(datetime(1601, 1, 1), timezones=st.just(UTC)).map(
    lambda moment: moment.replace(microsecond=0)
)
fragments = st.sampled_from(
    [
        *'=; \t"\\,.-/0',
        "Expires=",
        "Max-Age=",
        "Domain=",
        "Path=",
        "Secure",
        "a",
        "²",
        "9" * 5000,
        "31 Feb 2030 25:00:00",
        "1 Jan 9999 00:00:00",
        "\\777",
    ]
)


def receive(jar, url, *headers):
    origin, target, _ = split_url(url)
    for header in headers:
        if cookie := parse_set_cookie(header):
            jar.store(cookie, origin.host, target)
    return jar


def sent(jar, url):
    origin, target, _ = split_url(url)
    return "; ".join(map("=".join, jar.pairs_for(origin, target)))


@seeded(max_examples=300)
@given(st.text() | st.lists(fragments).map("".join))
def test_no_header_breaks_the_parser_or_the_jar(header):
    cookie = parse_set_cookie(f"a={header}")
    assert cookie.value == header.partition(";")[0].strip(" \t")
    assert len(cookie.text) <= len(cookie.value)
    jar = receive(CookieJar(), "http://localhost/", f"a={header}")
    assert sent(jar, "http://localhost/") in ("", f"a={cookie.value}")


@seeded(max_examples=200)
@given(names, values, moments, st.integers(-(10**12), 10**12), st.booleans(), st.randoms())
def test_attributes_survive_any_order_case_and_company(name, value, expires, age, secure, random):
    attributes = [
        ("Expires", f"={email.utils.format_datetime(expires, usegmt=True)}"),
        *(("Max-Age", f"={age}"), ("Domain", "=.Shop.test"), ("Path", "=/A")),
        *(("SameSite", "=Lax"), ("Priority", "=High"), ("Novel", ""), ("Max-Age", "=soon")),
        *[("Secure", ""), ("HttpOnly", ""), ("Partitioned", "")] * secure,
    ]
    random.shuffle(attributes)
    spelt = [random.choice([str.lower, str.upper, str])(key) + rest for key, rest in attributes]
    cookie = parse_set_cookie(random.choice([";", "; ", " ;\t"]).join([f"{name}={value}", *spelt]))
    assert cookie[:-1] == (
        name,
        value,
        expires,
        age,
        "shop.test",
        "/A",
        secure,
        secure,
        "Lax",
        secure,
    )
    assert cookie.attributes["priority"] == "High"


@seeded(max_examples=200)
@given(st.text(st.characters(codec="utf-8")), st.text(st.characters(codec="ascii")))
def test_text_undoes_the_quoting_of_werkzeug_and_the_standard_library(any_text, ascii_text):
    assert parse_set_cookie(dump_cookie("a", any_text)).text == any_text
    quoted = http.cookies.SimpleCookie().value_encode(ascii_text)[1]
    assert parse_set_cookie(f"a={quoted}").text == ascii_text


@seeded(max_examples=100)
@given(moments)
def test_the_three_date_formats_of_http(moment):
    assert parse_cookie_date(moment.strftime("%a, %d-%b-%Y %H:%M:%S GMT")) == moment
    assert parse_cookie_date(moment.ctime()) == moment
    if 1970 <= moment.year < 2070:
        assert parse_cookie_date(moment.strftime("%A, %d-%b-%y %H:%M:%S GMT")) == moment


@pytest.mark.parametrize(
    "text",
    ["", "0", "30 Feb 2030 00:00:00", "1 Jan 1600 00:00:00", "1 Jan 2030", "1 Jan 2030 24:00:00"],
)
def test_a_bad_date_is_ignored(text):
    assert parse_set_cookie(f"a=1; Expires={text}").expires is None


@pytest.mark.parametrize("header", ["", "novalue", "=nameless", "; a=1"])
def test_a_cookie_without_a_name_is_ignored(header):
    assert parse_set_cookie(header) is None


@pytest.mark.parametrize(
    ("source", "attributes", "destination", "goes"),
    [
        ("http://a.test/", "", "http://a.test:8000/x", True),
        ("http://a.test/", "", "http://www.a.test/", False),
        ("http://a.test/", "Domain=a.test", "http://www.a.test/", True),
        ("http://www.a.test/", "Domain=.A.test", "http://a.test/", True),
        ("http://a.test/", "Domain=a.test", "http://nota.test/", False),
        ("http://a.test/", "Domain=b.test", "http://b.test/", False),
        ("http://a.test/", "Domain=www.a.test", "http://www.a.test/", False),
        ("http://a.test/", "Domain=test", "http://a.test/", False),
        ("http://localhost/", "Domain=localhost", "http://localhost/", True),
        ("http://127.0.0.1/", "Domain=127.0.0.1", "http://127.0.0.1/", True),
        ("http://127.0.0.1/", "Domain=0.0.1", "http://127.0.0.1/", False),
        ("http://[::1]/", "", "http://[::1]/", True),
        ("http://a.test/x/y?z=/1/2", "", "http://a.test/x", True),
        ("http://a.test/x/y", "", "http://a.test/", False),
        ("http://a.test/x/y", "Path=relative", "http://a.test/x/z", True),
        ("http://a.test/", "Path=/x", "http://a.test/xy", False),
        ("http://a.test/", "Path=/x", "http://a.test/x?y", True),
        ("http://a.test/", "Path=/x/", "http://a.test/x", False),
        ("https://a.test/", "Secure", "https://a.test/", True),
        ("https://a.test/", "Secure", "http://a.test/", False),
        ("http://localhost/", "Secure", "http://localhost/", True),
        ("http://127.0.0.2/", "Secure", "http://127.0.0.2/", True),
        ("http://127.a.test/", "Secure", "http://127.a.test/", False),
        ("http://a.test/", "Max-Age=-1", "http://a.test/", False),
        ("http://a.test/", "Expires=Thu, 01 Jan 1970 00:00:00 GMT", "http://a.test/", False),
        ("http://a.test/", "Max-Age=99; Expires=1 Jan 1970 00:00:00", "http://a.test/", True),
    ],
)
def test_where_a_cookie_goes(source, attributes, destination, goes):
    jar = receive(CookieJar(), source, f"a=1; {attributes}")
    assert sent(jar, destination) == ("a=1" if goes else "")


def test_a_cookie_expires_by_the_date_that_the_app_sees():
    with freezegun.freeze_time("2001-01-01") as clock:
        cookies = ("a=1; Max-Age=60", "b=2", "c=3; Expires=1 Jan 2001 00:00:30")
        jar = receive(CookieJar(), "http://a.test/", *cookies)
        assert dict(jar) == {"a": "1", "b": "2", "c": "3"}
        clock.tick(61)
        assert sent(jar, "http://a.test/") == "b=2"


def test_a_cookie_expires_by_a_mocked_clock_that_is_not_scripted():
    jar = receive(CookieJar(), "http://a.test/", "a=1; Max-Age=60", "b=2")
    later = time.time() + 61
    with mock.patch("time.time", side_effect=[later]):
        assert (sent(jar, "http://a.test/"), time.time()) == ("a=1; b=2", later)
    with mock.patch("time.time"):
        assert sent(jar, "http://a.test/") == "a=1; b=2"
    with mock.patch("time.time", return_value=later):
        assert sent(jar, "http://a.test/") == "b=2"


def test_order_is_by_path_then_by_age_and_deletion_needs_the_same_path():
    jar = receive(CookieJar(), "http://a.test/", "a=1", "b=2", "a=3; Path=/x", "a=4")
    assert sent(jar, "http://a.test/x") == "a=3; a=4; b=2"
    receive(jar, "http://a.test/", "a=; Max-Age=0")
    assert sent(jar, "http://a.test/x") == "a=3; b=2"


def test_a_test_can_edit_the_jar():
    jar = receive(CookieJar("a.test"), "http://a.test/", "a=1; Path=/x; HttpOnly")
    assert (jar.find("a").http_only, jar.find("a").domain) == (True, "a.test")
    assert jar.find("a", path="/") is None
    jar["a"] = "2"
    jar.set("b", "3", domain=".b.test", path="/y")
    assert (sent(jar, "http://a.test/x"), sent(jar, "http://www.b.test/y")) == ("a=2", "b=3")
    with pytest.raises(ValueError, match="would end it"):
        jar["a"] = "x;y"
    assert jar["a"] == "2"
    del jar["a"]
    with pytest.raises(KeyError):
        del jar["a"]
    assert (len(jar), repr(jar)) == (1, "CookieJar({'b': '3'})")
    jar.clear()
    assert not jar
