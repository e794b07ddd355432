"""`Link`: one client's connection to a host, carried on to the app or the service behind it.

Invariants:
- A fault of a request is decided when the request reaches the server's side, after the latency.
- What a client has sent still arrives after it has given up and closed, as on a real network.
- Only `run` closes the sockets. Other code shuts them down, which is safe on any thread.
"""

import socket
import ssl
from collections.abc import Callable
from typing import NamedTuple

import anyio

from asynctest_kit.network.conditions import OF_CONNECTING, Conditions
from asynctest_kit.network.traffic import Attempt, Stream
from asynctest_kit.network.wire import DelayedReader, Wire, pause
from asynctest_kit.sockets.ports import family_of


class Service(NamedTuple):
    """What stands behind a host."""

    address: tuple[str, int]
    new_traffic: Callable[[], Stream]
    #: The contexts for the client's side and the server's. The link must see the plain text.
    tls: tuple[ssl.SSLContext, ssl.SSLContext] | None = None


class Link:
    """The two sockets of one connection. `on_fault` is called when it has used a fault up."""

    #: The client has been told that the connection is closed.
    _is_closed = False
    #: Nothing more gets through, either way.
    _is_cut = False
    _is_delivering = False
    _must_reset = False
    _response_delay = 0.0

    def __init__(
        self,
        client: socket.socket,
        service: Service,
        conditions: Conditions,
        on_fault: Callable[[], None],
    ) -> None:
        self._client = Wire(client)
        self._server = Wire(socket.socket(family_of(service.address[0])))
        self._service = service
        self._traffic = service.new_traffic()
        self._conditions = conditions
        self._on_fault = on_fault
        #: What its tasks are called in reports.
        self.name = f"a connection to {conditions.label}"

    async def run(self) -> None:
        """Carry the traffic until both sides have ended."""
        try:
            if await self._open():
                async with anyio.create_task_group() as self._tasks:
                    self._tasks.start_soon(self._carry_responses, name=self.name)
                    await self._carry_requests()
        finally:
            self.close()

    def close(self) -> None:
        """Close the sockets, once `run` has ended or can no longer start."""
        self._client.close(self._must_reset)
        self._server.close()

    def drop(self) -> None:
        """End the connection at once, with all that is on its way."""
        self._is_cut = True
        self._client.shut(socket.SHUT_RDWR)
        self._server.shut(socket.SHUT_RDWR)

    def close_if_idle(self) -> None:
        """Have the client connect anew, unless it is waiting for an answer."""
        if self._traffic.is_idle and not (self._is_delivering or self._is_cut):
            self._is_closed = True
            self._client.shut(socket.SHUT_WR)

    def keeps_client_waiting(self) -> bool:
        """Tell whether the client has sent something that is not yet read. Any thread may ask."""
        return self._client.has_unread_data()

    async def _open(self) -> bool:
        service, label = self._service, self._conditions.label
        try:
            await self._server.connect(service.address)
            if service.tls is not None:
                await self._server.start_tls(service.tls[1], server_side=False)
        except OSError:
            if not self._is_cut:
                where = "{}:{}".format(*service.address)
                self._conditions.journal.add(f"{label} could not connect to its service at {where}")
            self._must_reset = True
            return False
        try:
            if service.tls is not None:
                await self._client.start_tls(service.tls[0], server_side=True)
        except OSError as error:
            if isinstance(error, ssl.SSLError):
                self._conditions.journal.add(f"a TLS handshake with {label} failed: {error.reason}")
            return False
        return True

    async def _carry_requests(self) -> None:
        reader = DelayedReader(self._client, lambda: self._conditions.latency)
        while (data := await reader.receive()) and not self._is_cut:
            self._conditions.arrivals += 1
            for attempt, part in self._traffic.from_client(data):
                if attempt is not None and not await self._lets_through(attempt):
                    return await self._fail(attempt, reader)
                try:
                    await self._server.send(part)
                except OSError:
                    return  # what the server said before it closed is still to be delivered
        if data is None or self._is_cut:
            self._reset()
        else:
            self._server.shut(socket.SHUT_WR)

    async def _lets_through(self, attempt: Attempt) -> bool:
        conditions = self._conditions
        if self._is_closed or conditions.awaits_connection:
            # This failure stands for the fault, unless the client will try again unasked.
            kind = None if attempt.may_be_repeated else conditions.take(OF_CONNECTING)
            conditions.journal.add(
                f"the connection to {conditions.label} was closed before {attempt.what} arrived"
                + (f", which counts as {kind!r}" if kind else "")
            )
            return False
        conditions.decide(attempt)
        if attempt.fault is not None:
            self._on_fault()
        self._response_delay += attempt.response_delay
        await conditions.be_late(attempt.delay)
        return attempt.fault not in ("reset", "hang") and not self._is_cut

    async def _fail(self, attempt: Attempt, reader: DelayedReader) -> None:
        if attempt.fault == "hang":
            self._is_cut = True
            while await reader.receive():
                pass
        else:
            # The client's error would otherwise depend on how far it had come with its body.
            while attempt.still_to_come > 0 and (data := await reader.receive()):
                attempt.still_to_come -= len(data)
            await pause(self._conditions.latency)
        self._reset()

    async def _carry_responses(self) -> None:
        reader = DelayedReader(self._server, lambda: self._conditions.latency)
        while data := await reader.receive():
            delay, self._response_delay = self._response_delay, 0.0
            await self._conditions.be_late(delay)
            if self._is_cut:
                return
            self._is_delivering = True
            delivery = self._traffic.from_server(data)
            try:
                await self._client.send(delivery.data)
            except OSError:
                return  # what the client sent before it left is still to be delivered
            self._is_delivering = False
            if delivery.cut is not None:
                self._conditions.tell(delivery.cut)
                return self._cut_response(delivery.ending)
            if self._conditions.awaits_connection:
                self.close_if_idle()
        if self._is_cut:
            return
        if data is None:
            self._reset()
        else:
            self._is_closed = not self._traffic.may_be_half_closed
            await self._client.send_end()

    def _cut_response(self, ending: str) -> None:
        if ending == "reset":
            self._reset()
        else:  # closing with unread data would reset, and the client might miss the first half
            self._is_cut = True
            self._client.shut(socket.SHUT_WR)
            self._server.shut(socket.SHUT_RDWR)

    def _reset(self) -> None:
        self._must_reset = True
        self._tasks.cancel_scope.cancel()
