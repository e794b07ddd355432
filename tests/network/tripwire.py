"""Replace the resolver and the calls that connect, underneath the kit's own patches.

So these tests can't reach another machine, even if the guard that they test is broken.
"""

import _socket
import contextlib
import errno
import socket
import sys

import uvloop

#: A name that no resolver knows, for tests that need the error of a real look-up.
UNKNOWN = "unknown.invalid"


def is_loopback(host):
    host = host.decode() if isinstance(host, bytes) else host or "localhost"
    digits = host.removeprefix("::ffff:")
    is_v4 = digits.startswith("127.") and digits.replace(".", "").isdigit()
    return is_v4 or host in ("localhost", "::1", "0.0.0.0", "::")


@contextlib.contextmanager
def tripwire(monkeypatch):
    """Yield the list of what would have left the machine."""
    escaped = []
    real_getaddrinfo = _socket.getaddrinfo

    def check(host, error=OSError):
        if not is_loopback(host):
            if host not in (UNKNOWN, UNKNOWN.encode()):
                escaped.append(host)
            if error is socket.gaierror:
                raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
            raise OSError(errno.EPERM, "Stopped by the tripwire")

    def getaddrinfo(host, port, family=0, type=0, proto=0, flags=0):
        try:
            return real_getaddrinfo(host, port, family, type, proto, flags | socket.AI_NUMERICHOST)
        except socket.gaierror:
            if flags & socket.AI_NUMERICHOST:
                raise
        check(host, socket.gaierror)
        return real_getaddrinfo(host, port, family, type, proto, flags)

    def guard(owner, name, host_in, error=OSError):
        real = getattr(owner, name)

        def guarded(*args, **kwargs):
            check(host_in(*args, **kwargs), error)
            return real(*args, **kwargs)

        guarded.__name__ = name
        monkeypatch.setattr(owner, name, guarded)

    def last_address(*args, **_):
        return args[-1][0] if isinstance(args[-1], tuple) else None

    monkeypatch.setattr(_socket, "getaddrinfo", getaddrinfo)
    for name in ("gethostbyname", "gethostbyname_ex", "gethostbyaddr"):
        guard(socket, name, lambda host: host, socket.gaierror)
    guard(socket, "getnameinfo", lambda at, flags: None if flags & socket.NI_NUMERICHOST else at[0])
    for name in ("connect", "connect_ex", "sendto", "sendmsg"):
        guard(socket.socket, name, last_address)
    guard(uvloop.Loop, "getaddrinfo", lambda _, host, *a, **k: host, socket.gaierror)
    guard(uvloop.Loop, "getnameinfo", lambda _, at, *a: at[0])
    guard(uvloop.Loop, "create_connection", lambda _, f, host=None, *a, **k: host, socket.gaierror)
    guard(
        uvloop.Loop,
        "create_datagram_endpoint",
        lambda _, f, local_addr=None, remote_addr=None, **k: remote_addr and remote_addr[0],
    )
    if (pycares := sys.modules.get("pycares")) is not None:
        for name in ("getaddrinfo", "query"):
            guard(pycares.Channel, name, lambda _, host, *a, **k: host, socket.gaierror)
    yield escaped
