"""`Entrance`: the real port of a host, where its clients' connections come in."""

import contextlib
import errno
import socket

import anyio

from asynctest_kit.backends.flag import Flag
from asynctest_kit.backends.portable import spawn
from asynctest_kit.core.interfaces import BackgroundTask
from asynctest_kit.network.conditions import Conditions
from asynctest_kit.network.link import Link, Service
from asynctest_kit.network.wire import Wire
from asynctest_kit.sockets import ports


class Entrance:
    """The loopback port of a host, and the links that have come in through it."""

    is_closed = False
    _task: BackgroundTask | None = None

    def __init__(self, service: Service, conditions: Conditions) -> None:
        self._service = service
        self.conditions = conditions
        self._sock = ports.listen(ports.LOOPBACK, 0)
        self.address: tuple[str, int] = self._sock.getsockname()
        self._links: dict[Link, None] = {}
        #: Set unless the socket has stopped listening.
        self._listens = Flag()
        self._listens.set()
        self._scope = anyio.CancelScope()

    def start(self) -> None:
        """Begin to accept connections on the running loop."""
        self._task = spawn(self._run, name=f"the fake host {self.conditions.label}")

    async def stop(self) -> None:
        """End every link, and the task."""
        self._scope.cancel()
        if self._task is not None:
            await self._task.wait()

    def close(self) -> None:
        """Close the sockets, even if the loop is gone."""
        self.is_closed = True
        for link in self._links:
            link.close()
        self._links.clear()
        self._sock.close()

    def prepare_for_next_fault(self) -> None:
        """Close the idle connections, if only a new one can meet the next fault."""
        if self.conditions.awaits_connection:
            for link in list(self._links):
                link.close_if_idle()

    def shut(self) -> None:
        """Drop the links, and stop listening. Any thread may call it."""
        self.conditions.is_down = True
        for link in list(self._links):
            link.drop()
        if self._listens.is_set:
            self._listens = Flag()
            # Only Linux can take listening back. Elsewhere each connection is reset.
            with contextlib.suppress(OSError):
                self._sock.shutdown(socket.SHUT_RDWR)
                self._sock.bind(self.address)  # a port that the system chose was given up too

    def reopen(self) -> None:
        """Undo `shut`."""
        self.conditions.is_down = False
        ports.prepare(self._sock)
        self._listens.set()

    def has_clients(self) -> bool:
        """Tell whether a connection is open, or waits to be accepted."""
        return bool(self._links) or self.keeps_client_waiting()

    def keeps_client_waiting(self) -> bool:
        """Tell whether a client needs the loop to run. Any thread may ask."""
        return not self.conditions.is_down and (
            ports.has_waiting(self._sock)
            or any(link.keeps_client_waiting() for link in list(self._links))
        )

    async def _run(self) -> None:
        with self._scope:
            async with anyio.create_task_group() as tasks:
                while True:
                    await anyio.wait_readable(self._sock)
                    try:
                        client, _ = self._sock.accept()
                    except (BlockingIOError, ConnectionAbortedError):
                        continue
                    except OSError as error:
                        if error.errno != errno.EINVAL:  # which means that it doesn't listen
                            raise
                        await self._listens.wait()
                        continue
                    if not self.conditions.admits_connection():
                        Wire(client).close(reset=True)
                        continue
                    link = Link(client, self._service, self.conditions, self.prepare_for_next_fault)
                    self._links[link] = None
                    tasks.start_soon(self._carry, link, name=link.name)

    async def _carry(self, link: Link) -> None:
        try:
            await link.run()
        finally:
            self._links.pop(link, None)
