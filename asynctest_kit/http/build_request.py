"""Build a `Request` from the arguments that a test gives."""

import binascii
from collections.abc import Iterable, Mapping, Set
from typing import Any

from asynctest_kit.http import bodies, urls
from asynctest_kit.http.bodies import BodyStream
from asynctest_kit.http.cookies import checked_pairs
from asynctest_kit.http.headers import (
    Field,
    checked_fields,
    checked_value,
    first_value,
    is_token,
    parameter_of,
)
from asynctest_kit.http.options import HTTP_VERSIONS, MEMORY_ONLY
from asynctest_kit.http.request import Request
from asynctest_kit.http.urls import Origin

_USUAL_METHODS = frozenset({"GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"})
_METHODS_WITH_BODY = ("POST", "PUT", "PATCH")
_BODY_OPTIONS = frozenset({"body", "content", "json", "data", "files"})
_COMMON_OPTIONS = _BODY_OPTIONS | {"params", "headers"}
_FRAMING = frozenset({"content-length", "transfer-encoding"})


class Defaults:
    """The headers that a client sends with every request."""

    def __init__(self, fields: Iterable[Field]) -> None:
        self.fields = tuple(fields)
        #: In lower case.
        self.names = frozenset(name.lower() for name, _ in self.fields)
        #: The names of the headers that a request has without asking.
        self.taken = self.names | {"host", *_FRAMING}
        #: Whether one of the fields stands in for a header that is otherwise worked out.
        self.sets_host_or_framing = not self.names.isdisjoint(("host", *_FRAMING))

    def without(self, lower_names: Set[str]) -> list[Field]:
        """Return the fields that have none of these names."""
        return [field for field in self.fields if field[0].lower() not in lower_names]


KIT_DEFAULTS = Defaults(
    [("User-Agent", "asynctest-kit"), ("Accept", "*/*"), ("Accept-Encoding", "gzip, deflate")]
)


def build_request(
    method: str,
    url: str,
    options: Mapping[str, Any],
    base: Origin,
    defaults: Defaults,
    prefix: str,
) -> Request:
    """Build the request. `options` come from `given_options`; `prefix` goes before a path."""
    if type(method) is not str or method not in _USUAL_METHODS:
        method = _checked_method(method)
    origin, target, credentials = urls.split_url(url)
    request = Request(method, origin or base, target if origin else prefix + target, [])
    is_elaborate = credentials or defaults.sets_host_or_framing
    if not options and not is_elaborate:  # nothing to merge or check
        request.fields = [("Host", request.origin.authority), *defaults.fields]
        if method in _METHODS_WITH_BODY:
            _add_framing(request)
        return request
    if not _COMMON_OPTIONS.issuperset(options):
        is_elaborate = True
        if not MEMORY_ONLY.isdisjoint(options):
            _simulate(request, options, absolute=origin is not None)
        if "query_string" in options:
            if "params" in options:
                raise ValueError("Give either params= or query_string=, but not both.")
            _add_query(request, options, "query_string")
    if "params" in options:
        _add_query(request, options, "params")
    fields, named = checked_fields(options["headers"]) if "headers" in options else ([], set())
    if is_elaborate := is_elaborate or not named.isdisjoint(defaults.taken):
        _merge_fields(request, fields, named, options, credentials, defaults)
    else:
        request.fields = [("Host", request.origin.authority), *defaults.fields, *fields]
    if bodies_given := _BODY_OPTIONS.intersection(options):
        if len(bodies_given) > 1:
            _check_together(bodies_given)
        _add_body(request, options, named, defaults)
    if is_elaborate and any(name.lower() in _FRAMING for name, _ in request.fields):
        _check_framing(request)
    elif bodies_given or method in _METHODS_WITH_BODY:
        _add_framing(request)
    return request


def _checked_method(method: object) -> str:
    if not isinstance(method, str) or not is_token(method):
        raise ValueError(
            f"{method!r} is not an HTTP method. A method is one word, such as 'GET', with no "
            "space, CR or LF, and comes before the path."
        )
    return method.upper()


def _simulate(request: Request, options: Mapping[str, Any], absolute: bool) -> None:
    request.simulated = simulated = {key: options[key] for key in MEMORY_ONLY & options.keys()}
    if address := sorted(simulated.keys() & ("scheme", "host", "port")):
        if absolute:
            raise ValueError(f"Give either a whole URL or {address[0]}=, but not both.")
        scheme, host, port = request.origin
        unusual_port = None if port == urls.DEFAULT_PORTS[scheme] else port
        request.origin = urls.make_origin(
            simulated.get("scheme", scheme),
            simulated.get("host", host),
            simulated.get("port", unusual_port),
        )
    for name in ("root_path", "remote_addr"):
        if not isinstance(simulated.get(name, ""), str):
            raise TypeError(f"{name} must be a str, not {simulated[name]!r}.")
    if not isinstance(simulated.get("extras", {}), Mapping):
        raise TypeError(f"extras must be a mapping, not {simulated['extras']!r}.")
    if "root_path" in simulated:
        root = simulated["root_path"].strip("/")
        simulated["root_path"] = root = root and f"/{root}"
        request.target = urls.quote_root(root) + request.target
    if "http_version" in simulated:
        if (version := HTTP_VERSIONS.get(str(simulated["http_version"]))) is None:
            raise ValueError(f"http_version={options['http_version']!r} must be 1.0, 1.1 or 2.")
        simulated["http_version"] = version
    for name, least in (("chunk_size", 1), ("disconnect_after", 0)):
        value = simulated.get(name, least)
        if type(value) is not int or value < least:
            raise ValueError(f"{name}={value!r} must be a number of bytes, {least} or more.")


def _add_query(request: Request, options: Mapping[str, Any], argument: str) -> None:
    """Put the `argument`, which is params or query_string, at the end of the target."""
    given = options[argument]
    if type(given) is not dict and isinstance(given, bodies.Content):
        text = bodies.to_bytes(given, argument).decode("latin-1")
        query = urls.quote_unsendable(text.removeprefix("?"), "latin-1")
    else:
        query = urls.encode_form(given, argument, options.get("params_csv", False))
    if query:
        if "?" in request.target:  # other clients variously merge, replace or refuse
            path, _, first = request.target.partition("?")
            raise ValueError(
                f"{request.target!r} has a query already, and {argument}= gives another. Give the "
                f"whole query in one place, such as {f'{path}?{first}&{query}'!r}."
            )
        request.target += f"?{query}"


def _merge_fields(
    request: Request,
    fields: list[Field],
    named: set[str],
    options: Mapping[str, Any],
    credentials: object,
    defaults: Defaults,
) -> None:
    """Give `request` its own `fields`, those that its options imply, and the other defaults."""
    _add_implied_fields(fields, named, options, credentials)
    fields = defaults.without(named) + fields
    if "cookies" in options:
        if first_value(fields, "cookie") is not None:
            raise ValueError("Give either cookies= or a Cookie header, but not both.")
        request.cookies = checked_pairs(options["cookies"])
    if "host" in named or "host" in defaults.names:
        _put_host_first(request, fields)
    else:
        request.fields = [("Host", request.origin.authority), *fields]


def _add_implied_fields(
    fields: list[Field], named: set[str], options: Mapping[str, Any], credentials: object
) -> None:
    implied = []
    if "content_type" in options:
        implied.append(("Content-Type", checked_value("Content-Type", options["content_type"])))
    if credentials and "auth" in options:
        raise ValueError("Give credentials either in the URL or as auth=, but not both.")
    if (auth := options.get("auth", credentials)) is not None:
        implied.append(("Authorization", basic_credentials(auth)))
    for name, value in implied:
        if name.lower() in named:
            raise ValueError(f"{name} is given both as a header and as an argument. Drop one.")
        fields.append((name, value))
        named.add(name.lower())


def basic_credentials(auth: object) -> str:
    """Return the value of the Authorization header for (user, password)."""
    if not isinstance(auth, tuple | list) or len(auth) != 2:
        raise TypeError(
            "auth must be (user, password). For another scheme, set the Authorization header."
        )
    user, password = (bodies.to_bytes(part, "Each part of auth") for part in auth)
    if b":" in user:
        raise ValueError("Basic authentication allows no colon in a user name (RFC 7617).")
    return f"Basic {binascii.b2a_base64(b'%b:%b' % (user, password), newline=False).decode()}"


def _put_host_first(request: Request, fields: list[Field]) -> None:
    hosts = [field for field in fields if field[0].lower() == "host"]
    if len(hosts) > 1 or (not hosts and request.simulated.get("http_version") != "1.0"):
        raise ValueError("An HTTP/1.1 request has exactly one Host header (RFC 9112, 3.2).")
    request.fields = hosts + [field for field in fields if field not in hosts]


def _check_together(given: Set[str]) -> None:
    if given != {"data", "files"}:
        first, second, *_ = sorted(given, key=["body", "content", "json", "data", "files"].index)
        raise ValueError(
            f"{first}= and {second}= both set the body. Give one; only data= and files= "
            "go together."
        )


def _add_body(
    request: Request, options: Mapping[str, Any], named: set[str], defaults: Defaults
) -> None:
    """Encode the body. `named` has the names of the request's own headers."""
    typed = "content-type" in named or "content-type" in defaults.names
    declared = (typed and first_value(request.fields, "content-type")) or ""
    if declared and "content-type" not in named and _is_form(options):
        declared = ""  # a client's default type cannot be meant for a form
    request.body, content_type = _encode_body(options, declared)
    # Naming the header with None asks for a body without one.
    if content_type not in (None, declared) and (declared or "content-type" not in named):
        if typed:
            request.fields = [f for f in request.fields if f[0].lower() != "content-type"]
        request.fields.append(("Content-Type", str(content_type)))


def _is_form(options: Mapping[str, Any]) -> bool:
    data = options.get("data", b"")
    return "files" in options or not (isinstance(data, bodies.Content) or hasattr(data, "read"))


def _encode_body(
    options: Mapping[str, Any], declared: str
) -> tuple[bytes | BodyStream, str | None]:
    if "json" in options:
        return bodies.encode_json(options["json"]).encode(), declared or "application/json"
    data = options.get("data")
    is_form = _is_form(options)
    is_multipart = declared.lower().startswith("multipart/")
    if "files" in options or (is_form and is_multipart):
        if declared and not is_multipart:
            raise ValueError(f"files= makes a multipart body, but the content type is {declared}.")
        chosen = parameter_of(declared, "boundary")
        body, boundary = bodies.encode_multipart(data, options.get("files"), chosen)
        media_type = declared or "multipart/form-data"
        return body, media_type if chosen else f"{media_type}; boundary={boundary}"
    if is_form:
        form = urls.encode_form(options["data"], "data").encode()
        return form, declared or "application/x-www-form-urlencoded"
    content = options.get("body", options.get("content", data))
    charset = parameter_of(declared, "charset") or "utf-8"
    if isinstance(content, bodies.Content):
        return bodies.to_bytes(content, "body", charset), None
    return BodyStream(content, charset), None


def _add_framing(request: Request) -> None:
    """Add the header that says where the body ends."""
    body = request.body
    if not isinstance(body, BodyStream):
        request.fields.append(("Content-Length", f"{len(body)}"))
        return
    if (length := body.measure()) is not None:
        request.fields.append(("Content-Length", f"{length}"))
    elif request.simulated.get("http_version") != "2":  # there, frames delimit the body
        request.fields.append(("Transfer-Encoding", "chunked"))
    _check_framing(request)


def _check_framing(request: Request) -> None:
    """Refuse such a header if it contradicts the body or the HTTP version."""
    body, version = request.body, request.simulated.get("http_version", "1.1")
    framing = [field for field in request.fields if field[0].lower() in _FRAMING]
    if len(framing) > 1:
        raise ValueError("A request may have one Content-Length or one Transfer-Encoding header.")
    if not framing:
        return
    name, value = framing[0]
    if name.lower() == "transfer-encoding":
        if value != "chunked":
            raise ValueError(f"Transfer-Encoding must be 'chunked', not {value!r}.")
        if version != "1.1":
            raise ValueError(
                f"HTTP/{version} has no Transfer-Encoding (RFC 9112, 6.1). Pass the body as bytes, "
                "or give its Content-Length."
            )
    elif not (value.isascii() and value.isdecimal()):
        raise ValueError(f"Content-Length must be a number of bytes, not {value!r}.")
    elif isinstance(body, BodyStream):
        body.length = int(value)
    elif int(value) != len(body):
        raise bodies.length_conflict(value, len(body))
