"""`Routes`: where each look-up and each connection of the process goes, while a test has a network.

Invariants:
- No name is passed on to the real resolver, apart from "localhost".
- No address is passed on to the real `connect`, apart from loopback ones.
- A served name stands for a loopback address, so C code that is given it stays on the machine.
"""

import _socket
import errno
import ipaddress
import os
import socket
import threading
from typing import Any, NamedTuple

from asynctest_kit.network.conditions import Conditions
from asynctest_kit.network.journal import Journal
from asynctest_kit.sockets.ports import LOOPBACK

_FIRST_ADDRESS = ipaddress.IPv4Address("127.84.0.1")
_EXAMPLES = {443: "https://{}", 80: "http://{}"}

# The same in every test, as a client that outlives one may have cached its look-ups.
_address_of_name: dict[str, str] = {}
_name_of_address: dict[str, str] = {}
_real_getaddrinfo = _socket.getaddrinfo


class Route(NamedTuple):
    """The way to one host."""

    name: str
    #: What a look-up of the name gives.
    address: str
    port: int
    real_address: tuple[str, int]
    conditions: Conditions
    is_https: bool


def plain_name(host: str | bytes | bytearray) -> str:
    """Return a name or an address in the one spelling that the routes use."""
    name = host if isinstance(host, str) else host.decode("latin-1")
    if not name.isascii():
        name = name.encode("idna").decode()
    return _as_address(name) or name.lower().removesuffix(".")


def _as_address(host: str) -> str | None:
    """Return the usual spelling of an address such as 127.1 or ::ffff:7f00:1. None for a name."""
    if ":" not in host and not host[:1].isdigit():
        return None
    try:
        found = _real_getaddrinfo(host.encode(), None, 0, 0, 0, socket.AI_NUMERICHOST)
    except OSError:
        return None
    address = ipaddress.ip_address(found[0][4][0])
    return str(getattr(address, "ipv4_mapped", None) or address)


def is_local(name: str) -> bool:
    """Tell whether a plain name or address means this machine."""
    if _as_address(name) is None:
        return name in ("", "localhost") or name.endswith(".localhost")
    address = ipaddress.ip_address(name)
    return address.is_loopback or address.is_unspecified


def address_for(name: str) -> str:
    """Return the address that the plain `name` stands for once it is served."""
    if _as_address(name) is not None:
        return name
    if name == "localhost":
        return LOOPBACK
    if name not in _address_of_name:
        _address_of_name[name] = address = str(_FIRST_ADDRESS + len(_address_of_name))
        _name_of_address[address] = name
    return _address_of_name[name]


class Routes:
    """The table of one test's hosts. Any thread may ask it."""

    #: Once the test is over, a hook that someone has kept lets everything through.
    is_active = True

    def __init__(self, journal: Journal, test_thread_id: int) -> None:
        self._journal = journal
        self._thread_id = test_thread_id
        self.all: list[Route] = []

    def find(self, address: str, port: object) -> Route | None:
        """Return the route of the host that is served at this address and port."""
        return next((r for r in self.all if (r.address, r.port) == (address, port)), None)

    def named(self, name: str) -> list[Route]:
        """Return the routes of all ports of a plain name."""
        return [route for route in self.all if route.name == name]

    def look_up(self, host: Any, port: object = None) -> Any:
        """Return what to ask the real resolver in place of `host`, or raise `socket.gaierror`."""
        if not isinstance(host, str | bytes | bytearray) or not self.is_active:
            return host
        name = plain_name(host)
        if _as_address(name) is not None:
            return name if host[-1:] in (".", b".") else host  # with a dot it would be looked up
        port = int(port) if isinstance(port, str | bytes) and port.isdigit() else port
        served = self.named(name)
        # With no port, only the connection will show which of several hosts is meant.
        meant = [each for each in served if each.port == port or (not port and len(served) == 1)]
        if meant and meant[0].conditions.fails_look_up():
            raise _unknown_name()
        if meant or (served and name != "localhost"):
            return served[0].address
        if name in ("", "localhost"):
            return name
        if is_local(name) or name == socket.gethostname().lower():
            return LOOPBACK
        raise self._blocked(_unknown_name(), f"The name {name} is not served.", name, port)

    def connect_to(self, family: int, address: Any) -> Any:
        """Return the address that a TCP socket really connects to, or raise its error."""
        if not self._applies_to(family, address):
            return address
        host, port = plain_name(self.look_up(*address[:2])), address[1]
        route = self.find(LOOPBACK if host == "localhost" else host, port)
        if route is None:
            twin = self.find(LOOPBACK, port) if host == "::1" else None
            if twin is not None and twin.name == "localhost":
                raise _os_error(errno.ECONNREFUSED)  # one attempt must not meet two faults
            if (name := _name_of_address.get(host)) is not None:
                refusal = _os_error(errno.ECONNREFUSED)
                raise self._blocked(refusal, f"Port {port} of {name} is not served.", name, port)
            return self.send_to(family, address)
        fault = route.conditions.fault_of_connecting(threading.get_ident() == self._thread_id)
        if fault is not None:
            raise _unknown_name() if fault == "dns" else _os_error(errno.ECONNREFUSED)
        real_host, real_port = route.real_address
        return f"::ffff:{real_host}" if family == socket.AF_INET6 else real_host, real_port

    def send_to(self, family: int, address: Any) -> Any:
        """Return the address that a datagram really goes to, or raise if that is outside."""
        if not self._applies_to(family, address):
            return address
        host, port = self.look_up(address[0], -1), address[1]
        if not is_local(name := plain_name(host)):
            what = f"The address {name} is outside this machine, and port {port} is not served."
            raise self._blocked(_os_error(errno.ENETUNREACH), what, name, port)
        return host, *address[1:]

    def may_look_up_address(self, host: Any) -> bool:
        """Tell whether the real resolver can name `host` without asking another machine."""
        return not self.is_active or plain_name(host) in ("localhost", LOOPBACK)

    def _applies_to(self, family: int, address: Any) -> bool:
        """An address of the wrong shape is left for the real call to refuse."""
        return (
            self.is_active
            and family in (socket.AF_UNSPEC, socket.AF_INET, socket.AF_INET6)
            and isinstance(address, tuple)
            and len(address) > 1
            and isinstance(address[0], str | bytes | bytearray)
        )

    def _blocked(self, error: OSError, what: str, name: str, port: Any) -> OSError:
        name = f"[{name}]" if ":" in name else name
        if port in _EXAMPLES or not isinstance(port, int) or port <= 0:
            remedy = f'network.serve("{_EXAMPLES.get(port, _EXAMPLES[443]).format(name)}", app)'
        else:
            remedy = (
                f'network.serve("http://{name}:{port}", app) or '
                f'network.relay("{name}:{port}", to=(host, port))'
            )
        advice = f"{what} A test that uses the network reaches only its hosts and loopback: use "
        self._journal.add_blocked(f"{advice}{remedy}.")
        return error


def _unknown_name() -> socket.gaierror:
    return socket.gaierror(socket.EAI_NONAME, "Name or service not known")


def _os_error(code: int) -> OSError:
    return OSError(code, os.strerror(code))
