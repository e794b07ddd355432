"""Turn the arguments of `client.open` into a WSGI environ."""

import sys
from collections.abc import Mapping
from typing import IO, Any, Self
from urllib.parse import unquote, urlsplit

from flask import Flask
from werkzeug.datastructures import Authorization, EnvironHeaders, MultiDict
from werkzeug.urls import iri_to_uri
from werkzeug.wrappers import Request

from asynctest_kit.apps.wsgi.environ import Environ
from asynctest_kit.compat.flask.payload import Payload, encode_pairs
from asynctest_kit.compat.wsgi import bare_environ, environ_key, wsgi_text
from asynctest_kit.http.urls import Origin

_SERVER_TRAITS = ("multithread", "multiprocess", "run_once")


class EnvironBuilder(Payload):
    """A request to `app`, whose attributes may be changed until `get_environ`.

    Without `base_url`, the app's SERVER_NAME, APPLICATION_ROOT and PREFERRED_URL_SCHEME say where
    it goes. `data` is a body, or a form in which a file or (file, name[, type]) is an upload.
    """

    server_protocol = "HTTP/1.1"
    wsgi_version = (1, 0)
    request_class = Request

    def __init__(
        self,
        app: Flask,
        path: str = "/",
        base_url: str | None = None,
        subdomain: str | None = None,
        url_scheme: str | None = None,
        query_string: Any = None,
        method: str = "GET",
        input_stream: IO[bytes] | None = None,
        content_type: str | None = None,
        content_length: int | None = None,
        errors_stream: IO[str] | None = None,
        multithread: bool = False,
        multiprocess: bool = False,
        run_once: bool = False,
        headers: Any = None,
        data: Any = None,
        environ_base: Mapping[str, Any] | None = None,
        environ_overrides: Mapping[str, Any] | None = None,
        mimetype: str | None = None,
        json: Any = None,
        auth: Authorization | tuple[str, str] | None = None,
    ) -> None:
        super().__init__(headers, input_stream)
        self.app, self.method = app, method
        self.environ_base, self.environ_overrides = environ_base, environ_overrides
        self.errors_stream = sys.stderr if errors_stream is None else errors_stream
        self.multithread, self.multiprocess, self.run_once = multithread, multiprocess, run_once
        self._aim(path, base_url, subdomain, url_scheme)
        self._take_query(urlsplit(path).query, query_string)
        if isinstance(auth, tuple):
            auth = Authorization("basic", dict(zip(("username", "password"), auth, strict=True)))
        if auth is not None:
            self.headers["Authorization"] = auth.to_header()
        self.content_length = content_length
        if content_type is not None:
            self.content_type = content_type
        if mimetype is not None:
            self.mimetype = mimetype
        if json is not None:
            if data is not None:
                raise TypeError("A request has one body. Give json= or data=, not both.")
            self.headers.setdefault("Content-Type", "application/json")
            data = self.json_dumps(json)
        if data:
            self._take_data(data)

    def _aim(
        self, path: str, base_url: str | None, subdomain: str | None, scheme: str | None
    ) -> None:
        url, config = urlsplit(path), self.app.config
        self.path, self.request_uri = iri_to_uri(url.path), path
        if base_url is None:
            host = ".".join(filter(None, (subdomain, config["SERVER_NAME"] or "localhost")))
            scheme = url.scheme or scheme or config["PREFERRED_URL_SCHEME"]
            base_url = f"{scheme}://{url.netloc or host}/{config['APPLICATION_ROOT'].lstrip('/')}"
            self.request_uri = f"{url.path}?{url.query}" if url.query else url.path
        elif subdomain or scheme:
            # The type is Flask's, for suites that expect it.
            raise AssertionError("base_url= says it all. Leave out subdomain= and url_scheme=.")
        self.base_url = iri_to_uri(base_url)

    def _take_query(self, in_path: str, given: Any) -> None:
        if in_path and given is not None:
            raise ValueError("The path has a query string, so query_string= can't be used too.")
        given = in_path or given
        #: The query's parameters, unless it was given as text.
        self.args: MultiDict[str, Any] = MultiDict(None if isinstance(given, str) else given)
        self._query_text = given if isinstance(given, str) else ""

    @classmethod
    def from_environ(cls, environ: Environ, **kwargs: Any) -> Self:
        """Return a builder for the request in `environ`. Give it `app=`, and any changes."""

        def text(key: str) -> str:
            return str(environ.get(key, "").encode("latin-1"), "utf-8", "replace")

        def path_text(key: str) -> str:  # it is decoded already, and must not be a second time
            return text(key).replace("%", "%25").replace("?", "%3F").replace("#", "%23")

        host = environ.get("HTTP_HOST") or f"{environ['SERVER_NAME']}:{environ['SERVER_PORT']}"
        found = {trait: environ[f"wsgi.{trait}"] for trait in _SERVER_TRAITS} | {
            "method": environ["REQUEST_METHOD"],
            "base_url": f"{environ['wsgi.url_scheme']}://{host}{path_text('SCRIPT_NAME')}",
            "path": path_text("PATH_INFO"),
            "query_string": text("QUERY_STRING"),
            "headers": [field for field in EnvironHeaders(environ) if field[0] != "Host"],
            "input_stream": environ["wsgi.input"],
            "errors_stream": environ["wsgi.errors"],
        }
        return cls(**found | kwargs)

    @property
    def base_url(self) -> str:
        """`url_scheme`, `host` and `script_root` as one URL."""
        return f"{self.url_scheme}://{self.host}{self.script_root}/"

    @base_url.setter
    def base_url(self, value: str | None) -> None:
        url = urlsplit("http://localhost" if value is None else value)
        if url.query or url.fragment:
            raise ValueError(f"base_url={value!r} can't have a query string or a fragment.")
        self.url_scheme, self.host, self.script_root = url.scheme, url.netloc, url.path.rstrip("/")

    @property
    def query_string(self) -> str:
        """The query, encoded."""
        return "&".join(filter(None, (self._query_text, encode_pairs(self.args))))

    @query_string.setter
    def query_string(self, value: str | None) -> None:
        self._take_query("", value)

    @property
    def server_name(self) -> str:
        """`host` without its port."""
        name, colon, port = self.host.rpartition(":")
        return name if colon and "]" not in port else self.host

    @property
    def server_port(self) -> int:
        """The port in `host`, or else that of the scheme."""
        port = self.host[len(self.server_name) + 1 :]
        return int(port) if port.isdecimal() else 443 if self.url_scheme == "https" else 80

    def json_dumps(self, obj: Any, **kwargs: Any) -> str:
        """Return `obj` as the app's JSON provider writes it."""
        return self.app.json.dumps(obj, **kwargs)

    def get_environ(self) -> Environ:
        """Return the request: `environ_base`, then what was built, then `environ_overrides`."""
        stream, content_type, length = self._encode()
        origin = Origin(self.url_scheme, self.server_name, self.server_port)
        built = bare_environ(self.method, origin) | {
            "SCRIPT_NAME": wsgi_text(unquote(self.script_root)),
            "PATH_INFO": wsgi_text(unquote(self.path)),
            "QUERY_STRING": wsgi_text(self.query_string),
            "SERVER_PROTOCOL": self.server_protocol,
            "HTTP_HOST": self.host,
            "wsgi.version": self.wsgi_version,
            "wsgi.input": stream,
            "wsgi.errors": self.errors_stream,
        }
        built |= dict.fromkeys(("RAW_URI", "REQUEST_URI"), wsgi_text(self.request_uri))
        built |= {f"wsgi.{trait}": getattr(self, trait) for trait in _SERVER_TRAITS}
        values: MultiDict[str, str] = MultiDict([(environ_key(k), v) for k, v in self.headers])
        built |= {key: ", ".join(each) for key, each in values.lists()}
        for key, value in ("CONTENT_TYPE", content_type), ("CONTENT_LENGTH", length):
            if value is not None:
                built[key] = str(value)
        return {**(self.environ_base or {}), **built, **(self.environ_overrides or {})}

    def get_request(self, cls: type[Request] | None = None) -> Request:
        """Return the request as an instance of `cls`, by default of `request_class`."""
        return (cls or self.request_class)(self.get_environ())
