"""The WSGI environ for a request (PEP 3333), and its input stream."""

import io
import sys
from typing import IO, Any
from urllib.parse import unquote

from asynctest_kit.apps.asgi.scope import REMOTE_ADDRESS, Message, build_scope
from asynctest_kit.http.request import Request

Environ = dict[str, Any]

_MAX_IN_MEMORY = 16 * 1024 * 1024
_UNPREFIXED = ("CONTENT_TYPE", "CONTENT_LENGTH")


def environ_of_request(request: Request) -> Environ:
    """Return the environ for a request in memory. `Upload.attach` adds the body."""
    return environ_of_scope(build_scope(request, {}))


def environ_of_scope(scope: Message) -> Environ:
    """Return the environ for the request that an ASGI scope describes."""
    raw_path, query = scope["raw_path"].decode("latin-1"), scope["query_string"].decode("latin-1")
    server, client = scope["server"], scope["client"] or (REMOTE_ADDRESS, 0)
    # WSGI's strings hold one character for each byte.
    script_name = scope["root_path"].encode().decode("latin-1")
    path = unquote(raw_path, "latin-1")
    target = f"{raw_path}?{query}" if query else raw_path
    environ = {
        "REQUEST_METHOD": scope["method"],
        "SCRIPT_NAME": script_name,
        "PATH_INFO": path.removeprefix(script_name),
        "QUERY_STRING": query,
        "RAW_URI": target,
        "REQUEST_URI": target,
        "SERVER_NAME": server[0],
        "SERVER_PORT": str(server[1]),
        "SERVER_PROTOCOL": f"HTTP/{scope['http_version']}",
        "REMOTE_ADDR": client[0],
        "REMOTE_PORT": str(client[1]),
        "wsgi.version": (1, 0),
        "wsgi.url_scheme": scope["scheme"],
        "wsgi.errors": sys.stderr,
        "wsgi.input_terminated": True,
        "wsgi.multithread": True,
        "wsgi.multiprocess": False,
        "wsgi.run_once": False,
    }
    for name, raw_value in scope["headers"]:
        # X_Role could pass for X-Role, so gunicorn, waitress and the development servers drop it.
        if b"_" in name:
            continue
        key, value = name.decode("latin-1").upper().replace("-", "_"), raw_value.decode("latin-1")
        key = key if key in _UNPREFIXED else f"HTTP_{key}"
        if key in environ:
            value = f"{environ[key]}{'; ' if key == 'HTTP_COOKIE' else ','}{value}"
        environ[key] = value
    return environ


class Upload:
    """A request's body, gathered before the app runs, as waitress does. A large one goes to disk.

    A chunked body so gets a CONTENT_LENGTH, without which most frameworks would not read it.
    """

    __slots__ = ("file",)

    def __init__(self, content: bytes = b"") -> None:
        self.file: IO[bytes] = io.BytesIO(content)

    def write(self, chunk: bytes) -> None:
        """Add a piece."""
        if isinstance(self.file, io.BytesIO) and self.file.tell() + len(chunk) > _MAX_IN_MEMORY:
            import tempfile

            held, self.file = self.file, tempfile.TemporaryFile()  # noqa: SIM115
            self.file.write(held.getvalue())
        self.file.write(chunk)

    def attach(self, environ: Environ, whole: bool = True) -> None:
        """Make this the input of `environ`. Unless it is `whole`, the app finds it cut short."""
        if "CONTENT_LENGTH" not in environ or "HTTP_TRANSFER_ENCODING" in environ:
            size = self.file.seek(0, io.SEEK_END)
            if environ.pop("HTTP_TRANSFER_ENCODING", None) or size:
                environ["CONTENT_LENGTH"] = str(size + (not whole))
        if not whole:
            environ.pop("wsgi.input_terminated")
        self.file.seek(0)
        environ["wsgi.input"] = self.file

    def close(self) -> None:
        """Delete the file on disk, if there is one."""
        if not isinstance(self.file, io.BytesIO):
            self.file.close()
