"""A request that is copied from a model is the one that would have been built in full."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from asynctest_kit import TestClient
from asynctest_kit.client.session import MEMORY_ORIGIN
from asynctest_kit.http.build_request import DEFAULT_FIELDS, build_request
from asynctest_kit.http.models import Models
from tests.http.support import as_asgi, body, http_only, reply, seeded, sending, start

# Few choices, so that requests often meet in one model.
names = st.sampled_from(["X-A", "x-a", "Host", "Content-Type", "Content-Length", "Accept", "a b"])
values = st.sampled_from(["1", "2", "text/plain", "a\nb", None, 1, True, ["1"]])
options = st.fixed_dictionaries(
    {},
    optional={
        "headers": st.dictionaries(names, values, max_size=2),
        "json": st.sampled_from([1, 2, 10, "é", {}]),
        "params": st.sampled_from([{}, {"q": "a b"}, {"q": [1, 2]}, "raw=1"]),
        "timeout": st.just(3),
    },
)
requests = st.tuples(
    st.sampled_from(["GET", "POST", "post"]), st.sampled_from(["/", "/a?b=1", "c d"]), options
)


def outcome(build, *arguments):
    try:
        request = build(*arguments)
    except (TypeError, ValueError) as error:
        return type(error)
    return request.method, request.url, request.fields, request.body


@seeded(max_examples=200)
@given(st.lists(requests, min_size=10, max_size=30), st.sampled_from(["", "/api"]))
def test_a_copy_equals_a_full_build(sequence, prefix):
    base = MEMORY_ORIGIN, DEFAULT_FIELDS, prefix
    models = Models(*base)
    for request in sequence * 2:
        assert outcome(models.build, *request) == outcome(build_request, *request, *base)


def test_a_value_that_is_refused_stays_so_after_an_equal_one():
    client = TestClient(as_asgi(lambda request: reply()))
    client.get("/", headers={"X-A": 1})
    with pytest.raises(TypeError):
        client.get("/", headers={"X-A": True})


def test_what_an_app_does_to_its_scope_reaches_no_other_client():
    @http_only
    async def meddling(scope, receive, send):
        counts.append(len(scope["headers"]))
        scope["headers"].append((b"x-user", b"admin"))
        await sending(start(), body())(scope, receive, send)

    counts = []
    for _ in range(2):
        TestClient(meddling).post("/", json=1, headers={"X-A": "1"})
    assert counts[0] == counts[1]


def test_the_models_are_bounded():
    models = Models(MEMORY_ORIGIN, DEFAULT_FIELDS, "")
    for number in range(1000):
        models.build("POST", "/", {"headers": {"X-Id": str(number)}, "json": "large"})
    assert len(models._known) <= 256
    assert {model.body for model in models._known.values()} == {b""}
