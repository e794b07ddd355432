"""`Network`: the hosts of one test, from its first use until the test is over."""

import functools
import ssl
import threading
from collections.abc import Awaitable, Callable, Container, Coroutine, Mapping
from contextvars import ContextVar
from typing import Any, cast
from urllib.parse import urlsplit

from asynctest_kit.apps.error_capture import UnrevealedErrors
from asynctest_kit.apps.framework import AppKind
from asynctest_kit.backends.portable import running_backend
from asynctest_kit.core.interfaces import Undo
from asynctest_kit.core.running_test import RunningTest
from asynctest_kit.core.test_task import TEST_TASK_NAME
from asynctest_kit.http.urls import make_origin, split_url
from asynctest_kit.introspection.code_origin import Origin, add_note
from asynctest_kit.introspection.code_origin import origin as origin_of
from asynctest_kit.introspection.tasks import Task, describe, task_context
from asynctest_kit.network.conditions import Conditions
from asynctest_kit.network.entrance import Entrance
from asynctest_kit.network.flaky import Flakiness
from asynctest_kit.network.hooks import blocking, c_ares, loops, proxies, sockets, trust
from asynctest_kit.network.host import Host
from asynctest_kit.network.journal import Journal
from asynctest_kit.network.link import Service
from asynctest_kit.network.received import RequestLog
from asynctest_kit.network.routes import Route, Routes, address_for, is_local, plain_name
from asynctest_kit.network.stall_watch import StallWatch
from asynctest_kit.network.traffic import HTTPTraffic, Stream
from asynctest_kit.patches.replacing import undo_all
from asynctest_kit.servers.server import TestServer
from asynctest_kit.sockets import tls
from asynctest_kit.sockets.ports import LOOPBACK
from asynctest_kit.supervision.examples import example_watches
from asynctest_kit.supervision.supervisor import Supervisor

__unittest = True  # unittest leaves this module's frames out of tracebacks
__tracebackhide__ = True  # and so does pytest

_networks: dict[Supervisor, "Network"] = {}
#: Is set in the tasks of the hosts and of their apps.
_of_hosts: ContextVar["Network"] = ContextVar("asynctest_kit.network")


def network_of(supervisor: Supervisor) -> "Network":
    """Return the network of the test that `supervisor` watches. The first call makes it."""
    if supervisor not in _networks:
        if supervisor.test.finishing:
            raise RuntimeError("A test's network can't be used once that test is over.")
        _networks[supervisor] = Network(supervisor)
        supervisor.undo_at_end.append(functools.partial(_networks.pop, supervisor))
    return _networks[supervisor]


class Network:
    """A test's network: `self.network`, or `kit_test.network`.

    From its first use until the test ends, the process reaches only its hosts and loopback.
    """

    def __init__(self, supervisor: Supervisor) -> None:
        test = supervisor.test
        self._supervisor = supervisor
        self._thread_id = supervisor.driver._thread_id
        self._journal = Journal(test)
        self._routes = routes = Routes(self._journal, self._thread_id)
        self._flakiness = None if test.schedule is None else Flakiness(test.schedule)
        self._entrances: list[Entrance] = []
        self._servers: list[TestServer] = []
        self._blocking = blocking.BlockingClients(supervisor, self._entrances)
        self._is_closed = False
        # A virtual clock patches some of the same methods, so these must be undone before its own.
        self._undo_first: list[Undo] = []
        # The guard lasts longer, for the tasks and threads that the test leaves.
        self._undo_last: list[Undo] = []
        supervisor.closers.insert(0, self._close)  # the others may still call a host
        supervisor.early_checks.append(self._report_unmet_faults)
        example_watches[supervisor] = self._watch_example
        supervisor.undo_at_end.append(self._undo_everything)
        self._undo_last += sockets.route_look_ups(routes)
        self._undo_last += sockets.route_connections(routes)
        self._undo_last += loops.route_loops(routes)
        self._undo_last += c_ares.route_c_ares()
        self._undo_last += proxies.bypass_proxies()
        self._undo_first += loops.prepare_own_loop()
        self._undo_first += sockets.route_sendmsg(routes)
        self._undo_first += trust.trust_served_names(routes)
        self._undo_first += self._blocking.install()
        self._undo_first.append(StallWatch(test, self._entrances, self._blocking.release).cancel)

    def serve(
        self,
        url: str,
        app: Any,
        flaky: bool = False,
        *,
        kind: AppKind | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> Host:
        """Serve `app` at the scheme, name and port of `url`. In async code, await the result.

        With `flaky`, each schedule of `explore` chooses delays and faults for it. `kind` and
        `options` are those of `TestServer`.
        """
        origin, target, credentials = split_url(url)
        if origin is None or target != "/" or credentials:
            raise ValueError(
                f'serve() takes a scheme, a name and perhaps a port, such as "https://pay.test", '
                f"not {url!r}. The app gets every path."
            )
        is_https = origin.scheme == "https"
        name = plain_name(origin.host)
        server = TestServer(app, kind=kind, tls=is_https, options=options)

        async def start() -> Host:
            self._check_is_free(name, origin.port)
            await server.start()
            self._servers.append(server)
            assert server._engine is not None
            server._engine.calls.lost = _FakeAppErrors(self._supervisor.test, str(origin))
            log = RequestLog()

            def new_traffic() -> HTTPTraffic:
                return HTTPTraffic(str(origin), log, note)

            def note(event: str) -> None:
                self._journal.add(f"{origin.authority} {event}")

            contexts = (tls.server_context(True, name), _inner_context()) if is_https else None
            service = Service((server.host, server.port), new_traffic, contexts)
            return self._add(origin.authority, name, origin.port, service, flaky, log)

        return self._start("serve()", start)

    def relay(self, address: str, to: tuple[str, int], flaky: bool = False) -> Host:
        """Pass connections to `address`, as in "db.test:5432", on to a real service on loopback.

        In async code, await the result.
        """
        name, port = _name_and_port(address)
        service = Service(_loopback_address(to), Stream)

        async def start() -> Host:
            return self._add(address, name, port, service, flaky, None)

        return self._start("relay()", start)

    def _start(self, what: str, start: Callable[[], Coroutine[Any, Any, Host]]) -> Host:
        if self._is_closed:
            raise RuntimeError("This network ended with its test. Each test has its own.")
        if threading.get_ident() != self._thread_id:
            raise RuntimeError(f"Call network.{what} on the test's own thread, where hosts run.")

        async def start_marked() -> Host:
            token = _of_hosts.set(self)
            try:
                return await start()
            finally:
                _of_hosts.reset(token)

        coroutine: Any = start_marked()
        coroutine.__qualname__ = f"Network.{what[:-2]}"  # for the report if it is never awaited
        if running_backend() is not None:
            return cast(Host, coroutine)
        return cast(Host, self._supervisor.wait_for(f"network.{what}", coroutine))

    def _check_is_free(self, name: str, port: int) -> None:
        if (route := self._routes.find(address_for(name), port)) is not None:
            raise ValueError(
                f"{route.conditions.label} is served already. Serve it once in a test, and keep "
                "the Host. With Hypothesis, do so in set-up."
            )

    def _add(
        self,
        label: str,
        name: str,
        port: int,
        service: Service,
        flaky: bool,
        log: RequestLog | None,
    ) -> Host:
        self._check_is_free(name, port)
        conditions = Conditions(label, self._journal, self._flakiness if flaky else None)
        entrance = Entrance(service, conditions)
        self._entrances.append(entrance)
        entrance.start()
        if (schedule := self._supervisor.test.schedule) is not None:
            behind = f"the {'service' if log is None else 'app'} behind {label}"
            schedule.host_names |= {entrance.address[1]: label, service.address[1]: behind}
        is_https = service.tls is not None
        route = Route(name, address_for(name), port, entrance.address, conditions, is_https)
        self._routes.all.append(route)
        return Host(route, entrance, log)

    def _close(self) -> Awaitable[None] | None:
        self._is_closed = True
        self._report_unmet_faults()
        if self._supervisor.driver.loop.closed or not (self._entrances or self._servers):
            undo_all(self._undo_first)
            return None
        # A client that the test left running would fail as its host goes, and so fail the test.
        self._supervisor.test.finishing = True
        self._supervisor.leftovers.end_tasks_early(self._may_be_a_client)
        return self._stop_hosts()

    def _may_be_a_client(self, task: Task) -> bool:
        (name, stack), context = describe(task), task_context(task)
        if name == TEST_TASK_NAME or context is None or context.get(_of_hosts) is self:
            return False
        origins = {origin_of(place.filename) for place in stack}
        return Origin.KIT not in origins or not origins <= {Origin.KIT, Origin.LOOP}

    async def _stop_hosts(self) -> None:
        try:
            for entrance in self._entrances:
                entrance.conditions.is_down = True
                await entrance.stop()
                entrance.close()
            self._blocking.release()
            await self._blocking.stop()
            while self._servers:
                try:
                    await self._servers.pop().close()
                except Exception as error:
                    self._supervisor.lost.add(error)
        finally:
            undo_all(self._undo_first)

    def _watch_example(self) -> Callable[[], None]:
        """The faults that an example of a property sets must not hit the next one."""
        older = [fault for each in self._entrances for fault in each.conditions.waiting()]
        return functools.partial(self._report_unmet_faults, older)

    def _report_unmet_faults(self, spared: Container[object] = ()) -> None:
        supervisor = self._supervisor
        unmet = [line for each in self._entrances for line in each.conditions.drop_unmet(spared)]
        has_ended_early = supervisor.failed or supervisor.skipped or supervisor.was_cut_short
        # A schedule may cancel the work that would meet them. The usual order is checked first.
        schedule = supervisor.test.schedule
        if unmet and not has_ended_early and not (schedule and schedule.taken):
            headline = (
                "The test set faults that no attempt met, so what they were to test never ran:"
            )
            supervisor.lost.add(AssertionError("\n  ".join([headline, *unmet])))

    def _undo_everything(self) -> None:
        self._is_closed, self._routes.is_active = True, False
        del example_watches[self._supervisor]
        self._blocking.release()
        for entrance in self._entrances:
            entrance.close()
        undo_all(self._undo_first)
        undo_all(self._undo_last)


class _FakeAppErrors(UnrevealedErrors):
    """Fails `test`, strict or not, with a fake app's failed assertion. Its client may hide it."""

    def __init__(self, test: RunningTest, url: str) -> None:
        super().__init__()
        self._test = test
        self._where = f"the fake app at {url}"

    def report(self, error: BaseException) -> None:
        lost = self._test.lost
        is_assertion = isinstance(error, AssertionError) or not isinstance(error, Exception)
        if is_assertion and self._test.options.strict is not True and not lost.is_expected(error):
            add_note(error, f"This error was raised in {self._where}.")
            lost.add(error)
        elif not lost.record(error, self._where):
            super().report(error)


@functools.cache
def _inner_context() -> ssl.SSLContext:
    """Return the context for a link's connection to the test's own server."""
    context = tls.client_context()
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context


def _name_and_port(address: str) -> tuple[str, int]:
    try:
        parts = urlsplit(f"//{address}")
        if not isinstance(address, str) or parts.netloc != address or "@" in address:
            raise ValueError
        origin = make_origin("http", parts.hostname or "", parts.port or "")
    except ValueError:
        raise ValueError(
            f'relay() takes a name and a port, such as "db.test:5432", not {address!r}.'
        ) from None
    return plain_name(origin.host), origin.port


def _loopback_address(to: Any) -> tuple[str, int]:
    host, port = to[:2] if isinstance(to, tuple | list) and len(to) > 1 else (None, None)
    if not isinstance(host, str) or not str(port).isdecimal() or not 0 < int(str(port)) < 65536:
        raise ValueError(f'to= must be a host and a port, such as ("127.0.0.1", 5432), not {to!r}.')
    if not is_local(name := plain_name(host)):
        raise ValueError(
            f"A relay leads only to a service on loopback, and {host!r} is not. "
            "Publish the service's port on 127.0.0.1."
        )
    return name if ":" in name or name.startswith("127.") else LOOPBACK, int(str(port))
