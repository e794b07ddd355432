"""`RequestFlow`, the one path of every request: cookies, redirects, errors and deadlines.

It is written as coroutines. Over an inline transport they never suspend, so the synchronous client
runs the same code without a loop.
"""

import sys
from collections.abc import Callable, Mapping
from typing import Any, NoReturn, TypeVar

from asynctest_kit.apps.running_calls import APP_GRACE
from asynctest_kit.backends.portable import checkpoint
from asynctest_kit.client.session import Session
from asynctest_kit.core.errors import DeadlineExceeded, is_cancellation
from asynctest_kit.core.running_test import note_on_failure
from asynctest_kit.deadlines.scopes import BlockingDeadline, Deadline, LazyDeadline, TimeLimit
from asynctest_kit.frameworks.django import join_test_transaction
from asynctest_kit.frameworks.known import install_error_hooks
from asynctest_kit.http import redirects
from asynctest_kit.http.build_request import build_request
from asynctest_kit.http.cookies import cookies_in
from asynctest_kit.http.decoding import Readable, decoded
from asynctest_kit.http.errors import BrokenResponse, too_large
from asynctest_kit.http.headers import first_value
from asynctest_kit.http.options import given_options
from asynctest_kit.http.request import Request
from asynctest_kit.http.response import NO_KNOWN_EXCEPTION, Response, ResponseHead, TooManyRedirects
from asynctest_kit.settings import optional_duration, parse_duration
from asynctest_kit.transports.interfaces import Exchange, Transport

Head = TypeVar("Head", bound=ResponseHead)

_FINALIZER_TURNS = 2
_ACTED_ON = frozenset({"set-cookie", "content-encoding"})
_USE_STREAM = "Read a large or endless response with `client.stream(method, path)`."
_BODY_DID_NOT_END = f"had its headers, but its body did not end. {_USE_STREAM}"
_CALL_DID_NOT_END = "had its response, but wait_for_app is on and the app's call did not end."


class RequestFlow:
    """One request of a test, through all its redirects. Making one checks the arguments."""

    #: The exchange of the current hop, and its request as it was sent.
    exchange: Exchange
    sent: Request
    is_open = False
    app_error: BaseException | None = None
    _read_to_end = False
    _body: Readable
    _whole: bytes | None = None
    _limit: LazyDeadline | None = None
    _breakage: BrokenResponse | None = None
    #: What to say if the wait that is under way runs out of time.
    _advice: str | None = None

    def __init__(
        self,
        session: Session,
        transport: Transport,
        method: str,
        url: str,
        options: Mapping[str, Any],
    ) -> None:
        self._options = options = given_options(options) if options else options
        self.request = build_request(
            method, url, options, session.origin, session.defaults, session.prefix
        )
        if len(sys.modules) != session.modules_seen:  # the app may import a framework late
            session.modules_seen = len(sys.modules)
            install_error_hooks()
        join_test_transaction()
        self.session = session
        self.transport = transport
        self.history: tuple[Response, ...] = ()
        self.timeout = session.seconds()
        if "timeout" in options:
            self.timeout = parse_duration(options["timeout"], "timeout")

    def deadline(
        self, what: str = "", timeout: float | str | None = None
    ) -> Deadline | BlockingDeadline:
        """Return the limit for one wait. `what` goes before the request in its failure."""
        seconds = self.timeout if timeout is None else self.seconds(timeout)
        what = f"{what}{self.request.method} {self.request.target}"
        return BlockingDeadline(seconds, what) if self.transport.inline else Deadline(seconds, what)

    def seconds(self, timeout: float | str | None = None) -> float:
        """Return the length of a wait that was given this `timeout`."""
        return optional_duration(timeout) or self.timeout

    async def fetch(self) -> Response:
        """Return the whole response."""
        try:
            what = f"{self.request.method} {self.request.target}"
            limit: LazyDeadline | BlockingDeadline
            if self.transport.inline:
                limit = BlockingDeadline(self.timeout, what)
            else:
                limit = self._limit = LazyDeadline(self.timeout, what)
            with limit:
                try:
                    await self.open(self.transport.exchange)
                    return await self.complete()
                except BaseException:
                    self.close()
                    raise
        except BaseException as error:
            if self._advice is not None:
                self._explain_wait(error, self._advice)
            raise

    async def open(self, make_exchange: Callable[[Request], Exchange]) -> None:
        """Get as far as the head of the last response. The caller must `close` in any case."""
        session, request = self.session, self.request
        while True:
            self.sent = session.with_cookies(request)
            self.exchange = self._body = exchange = make_exchange(self.sent)
            self.is_open, self._read_to_end, self.app_error = True, False, None
            try:
                if (turn := exchange.launch()) is not None:
                    await turn  # most apps answer in their first step
                self._whole = exchange.whole_body()
                if self._whole is None:
                    if self._limit is not None:
                        self._limit.prepare_to_wait()
                    await exchange.start()
            except BrokenResponse as error:
                await self._broke(error)
            for name, _ in exchange.fields:
                if name.lower() in _ACTED_ON:
                    self._act_on_head(exchange)
                    break
            if not self._options.get("follow_redirects", session.follow_redirects):
                return
            location = redirects.location_of(exchange.status, exchange.fields)
            if location is None:
                return
            self.history += (await self.complete(),)
            if len(self.history) > redirects.MAX_REDIRECTS:
                raise self._too_many_redirects()
            request = redirects.follow(request, exchange.status, exchange.fields, location)

    def head(self, kind: type[Head]) -> Head:
        """Return the current response, as an instance of `kind`."""
        exchange = self.exchange
        response = kind(self.sent, exchange.status, exchange.reason, exchange.fields)
        if self.history or self.app_error is not None:
            response.history, response.app_error = list(self.history), self.app_error
        return response

    async def read(self) -> bytes:
        """Return the next piece of the decoded body, or b"" at its end."""
        try:
            if self._breakage is None:
                chunk = await self._body.read()
                if not chunk:
                    self._read_to_end = True
                    self.exchange.capture.responded = True
                return chunk
        except BrokenResponse as error:
            self._breakage = error
        await self._broke(self._breakage)

    async def complete(self) -> Response:
        """Read the current response to its end, and let go of its exchange."""
        if (body := self._whole) is None:
            body = await self._read_all()
        else:
            self._read_to_end = True
        if len(body) > self.session.max_body_size:
            raise too_large(f"The response to {self.sent}", self.session.max_body_size, _USE_STREAM)
        capture = self.exchange.capture
        if capture.may_reraise:
            await capture.wait_for_error()
        self._take_app_error(broken=False)
        response = self.head(Response)
        response.body = body
        if self._whole is not None and not capture.running:
            self.is_open = False  # its exchange has nothing left to let go of
            return response
        self.close()
        if capture.running and self._wants("wait_for_app"):
            self._advice = _CALL_DID_NOT_END
            await capture.ended()
            self._advice = None
        return response

    async def collect_app_error(self, broken: bool = False) -> None:
        """Set `app_error`, or raise it if the test asked for that. A later one is a lost error."""
        await self.exchange.capture.wait_for_error()
        self._take_app_error(broken)

    def _take_app_error(self, broken: bool) -> None:
        if (error := self.exchange.capture.collect(broken)) is not None:
            self.app_error = error
            if self._wants("raise_app_errors"):
                raise error
        elif not broken and self.exchange.status == 500 and self.app_error is None:
            note_on_failure(f"{self.sent} gave a 500 with no known exception", NO_KNOWN_EXCEPTION)

    def close(self) -> None:
        """Let go of the current exchange at once. Safe to repeat."""
        if self.is_open:
            self.is_open = False
            self.exchange.abandon()
            if self._read_to_end and self.exchange.capture.running:
                still_running = [each for each in self.session.background if each.running]
                self.session.background = [*still_running, self.exchange.capture]

    async def leave(self) -> None:
        """Disconnect, and give the app a moment to see it. Safe to repeat."""
        if not self.is_open:
            return
        try:
            self.exchange.capture.disconnected |= not self._read_to_end
            if self.transport.inline:
                with self.deadline("Closing the response to "):
                    self.exchange.close()
            else:
                self.exchange.close()
                if self._read_to_end and self._wants("wait_for_app"):
                    with self.deadline("wait_for_app is on, and the app's call for "):
                        await self.exchange.capture.ended()
                with TimeLimit(APP_GRACE):
                    await self.exchange.capture.ended()
                    # A generator that the framework just dropped is closed by the loop's hook.
                    for _ in range(_FINALIZER_TURNS):
                        await checkpoint()
        finally:
            self.close()

    async def _read_all(self) -> bytes:
        """Return the body, or enough of it to show that it is too large."""
        self._advice, body = _BODY_DID_NOT_END, bytearray()
        while len(body) <= self.session.max_body_size and (chunk := await self.read()):
            body += chunk
        self._advice = None
        return bytes(body)

    def _act_on_head(self, exchange: Exchange) -> None:
        if self.session.use_cookies:
            for cookie in cookies_in(exchange.fields):
                self.session.jar.store(cookie, self.sent.site.host, self.sent.target)
        # A part of a compressed body cannot be decoded.
        is_encoded = first_value(exchange.fields, "content-encoding") is not None
        if is_encoded and self._options.get("decompress", True) and exchange.status != 206:
            self._body, self._whole = decoded(exchange, exchange.fields), None

    async def _broke(self, error: BrokenResponse) -> NoReturn:
        await self.collect_app_error(broken=True)
        cause = self.app_error
        because = "" if cause is None else f" The app raised {type(cause).__name__}: {cause}"
        raise BrokenResponse(f"{self.sent} failed: {error}{because}") from cause

    def _wants(self, option: str) -> bool:
        return (
            bool(self._options[option]) if option in self._options else self.session.wants(option)
        )

    def _explain_wait(self, error: BaseException, advice: str) -> None:
        advice = f"{self.sent} {advice}"
        if isinstance(error, DeadlineExceeded):
            headline, _, report = str(error).partition("\n\n")
            error.args = (f"{headline} {advice}\n\n{report}".rstrip(),)
        elif is_cancellation(error):  # perhaps the test's own deadline, which began sooner
            note_on_failure("A request was cut short", advice)

    def _too_many_redirects(self) -> TooManyRedirects:
        last = " -> ".join(response.url for response in self.history[-3:])
        return TooManyRedirects(
            f"{self.request} was redirected more than {redirects.MAX_REDIRECTS} times, lastly by "
            f"{last}. Leave follow_redirects off to look at each step.",
            self.history,
        )
