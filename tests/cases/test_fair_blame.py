"""The kit blames a test only for what it did, and never hides its error behind one of its own."""

import asyncio
import contextlib
import itertools
import pickle
import socket
import ssl
import time
import types
from unittest import mock

import anyio
import pytest
import trustme

import asynctest_kit
from asynctest_kit import AsyncHTTPTestCase, AsyncTestCase
from asynctest_kit.deadlines import hang_report
from asynctest_kit.introspection.code_origin import hide_kit_frames
from tests.inner import python, run

CA = trustme.CA()


class Picky(asyncio.Protocol):
    def __init__(self, on_lost):
        self.connection_lost = on_lost

    def data_received(self, data):
        raise ValueError("bad frame")


async def feed(case, on_lost):
    ours, theirs = socket.socketpair()
    loop, server_side, client_side = asyncio.get_running_loop(), {}, {}
    if case.tls:
        server_side["ssl"] = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        CA.issue_cert("localhost").configure_cert(server_side["ssl"])
        client_side = {"ssl": ssl.create_default_context(cadata=CA.cert_pem.bytes().decode())}
        client_side["server_hostname"] = "localhost"
    _, (sender, _) = await asyncio.gather(
        loop.create_connection(lambda: Picky(on_lost), sock=ours, **client_side),
        loop.connect_accepted_socket(asyncio.Protocol, theirs, **server_side),
    )
    case.addCleanup(sender.abort)
    sender.write(b"x")


@pytest.mark.parametrize("over_tls", [False, True])
@pytest.mark.parametrize("backend", ["asyncio", "uvloop"])
def test_a_protocols_error_is_lost_only_if_connection_lost_drops_it(backend, over_tls):
    class Case(AsyncTestCase, backends=[backend]):
        tls = over_tls

        async def test_1_raised(self):
            lost = asyncio.Future()
            await feed(self, lost.set_exception)
            with self.assertRaises(ValueError):
                await lost

        async def test_2_handed_over(self):
            errors = asyncio.Queue()
            await feed(self, errors.put_nowait)
            self.assertIsInstance(await errors.get(), ValueError)

        async def test_3_expected(self):
            errors = asyncio.Queue()
            with self.expect_background_error(ValueError):
                await feed(self, errors.put_nowait)
                await errors.get()

        async def test_4_dropped(self):
            closed = asyncio.Event()
            await feed(self, lambda error: closed.set())
            await closed.wait()

        async def test_5_never_looked_at(self):
            lost = asyncio.Future()
            await feed(self, lost.set_exception)
            await asyncio.wait([lost])

    run(Case).check("pass pass pass error error", "bad frame")


@pytest.mark.parametrize("clock", ["time", "monotonic", "perf_counter"])
def test_a_scripted_clock_keeps_its_values(backend, clock):
    class Case(AsyncTestCase, backends=[backend], check_leaks=True, max_block=20):
        def test(self):
            with mock.patch(f"time.{clock}", side_effect=[1.0, 2.0]):
                self.io_loop.add_timeout(self.io_loop.time() + 0.001, self.stop)
                self.wait()
                self.io_loop.run_sync(lambda: anyio.sleep(0.001))
                assert [getattr(time, clock)() for _ in "ab"] == [1, 2]

    run(Case).check("pass")


def test_tasks_keep_their_default_names():
    class Case(AsyncTestCase, backends=["asyncio", "uvloop"]):
        async def test(self):
            async with asyncio.TaskGroup() as group:
                for start in asyncio.create_task, group.create_task:
                    self.assertRegex(start(asyncio.sleep(0)).get_name(), r"^Task-\d+$")

    run(Case).check("pass pass")


def test_an_interrupt_at_an_instruction_without_a_line_stays_an_interrupt():
    def search():
        for n in itertools.count():
            if n < 0:
                print(n)
            yield

    generator = search()
    next(generator)
    frame = generator.gi_frame
    lineless = [start for start, _, line in frame.f_code.co_lines() if line is None]
    for offset in lineless or [frame.f_lasti]:
        traceback = types.TracebackType(None, frame, offset, -1)
        error = KeyboardInterrupt().with_traceback(traceback)
        hide_kit_frames(error)
        assert error.__traceback__.tb_lineno >= search.__code__.co_firstlineno


class Unprintable(Exception):
    __notes__ = None

    def __str__(self):
        raise ZeroDivisionError

    __repr__ = __str__


def test_a_fault_in_a_report_does_not_replace_the_error(backend, monkeypatch):
    monkeypatch.setattr(hang_report, "_working_threads", lambda: 1 / 0)

    def crash():
        raise Unprintable

    class Case(AsyncTestCase, backends=[backend], timeout=0.1):
        async def test_1(self):
            await anyio.sleep_forever()

        def test_2(self):
            self.addDetail("detail", mock.Mock(iter_bytes=crash))
            error = KeyError("its own")
            error.__notes__ = ("a tuple",)
            raise error

    run(Case).check("fail error", "timed out", "can't be shown", "its own", "a tuple")


NAMES = ["DeadlineExceeded", "NeverAwaited", "CutShort", "LostError", "LeftBehind", "LoopBlocked"]
PICKLING = f"""
import pickle, asynctest_kit
from tblib import pickling_support
for name in {NAMES}:
    error = getattr(asynctest_kit, name)("text")
    error.add_note("note")
    pickling_support.install(error)
    copy = pickle.loads(pickle.dumps(error))
    assert (type(copy), str(copy), copy.__notes__) == (type(error), "text", ["note"]), name
"""


def test_the_kits_errors_survive_pickling():
    for name in NAMES:
        copy = pickle.loads(pickle.dumps(getattr(asynctest_kit, name)("text")))
        assert (type(copy).__name__, str(copy)) == (name, "text")
    assert python("-c", PICKLING).stdout == ""


class Pickled(asynctest_kit.AsyncHTTPTestCase):
    def get_app(self):
        return lambda environ, start: []

    async def test_a_running_case_can_be_pickled(self):
        self.own = [1]
        copy = pickle.loads(pickle.dumps(self))
        assert (copy.id(), copy.own) == (self.id(), [1])


UNDER_PDB = """
import tornado.web, {module} as testing
class T(testing.AsyncHTTPTestCase):
    def get_app(self): return tornado.web.Application()
    def tearDown(self):
        print("teardown got", self.fetch("/").code)
        super().tearDown()
    def test_1(self): pass
    def test_2(self): self.fail()
    def test_3(self): pass
"""


@pytest.mark.parametrize("module", ["asynctest_kit", "asynctest_kit.compat.tornado"])
def test_under_pytests_debugger_a_failed_test_still_has_its_server(tmp_path, module):
    (tmp_path / "test_a.py").write_text(UNDER_PDB.format(module=module))
    commands = "p 'debugger got', self.fetch('/').code\nc\n"
    output = python("-m", "pytest", "-qs", "--pdb", cwd=tmp_path, input=commands).stdout
    assert "1 failed, 2 passed" in output, output
    assert "('debugger got', 404)" in output, output
    assert output.count("teardown got 404") == 3, output


@pytest.mark.parametrize("backend", ["asyncio", "uvloop"])
def test_a_failed_assertion_in_a_protocol_counts_although_it_is_kept(backend, monkeypatch):
    class Case(AsyncTestCase, backends=[backend]):
        tls = False

        async def test(self):
            monkeypatch.setattr(Picky, "data_received", lambda _, got: self.assertEqual(got, b"y"))
            self.reason = asyncio.Future()
            await feed(self, self.reason.set_result)
            await self.reason

    run(Case).check("fail", "b'x' != b'y'")


@pytest.mark.slow
def test_a_body_that_is_abandoned_inside_an_async_generator_fails_once(backend):
    async def rows():
        while True:
            with contextlib.suppress(BaseException), anyio.CancelScope(shield=True):
                await anyio.sleep(3600)
        yield

    class Case(AsyncTestCase, backends=[backend], timeout=0.05):
        async def test(self):
            async for _ in rows():
                pass

    run(Case).check("fail", "abandoned")


@pytest.mark.parametrize("clock", ["time.monotonic", "time.perf_counter", "datetime.datetime"])
def test_the_live_server_leaves_a_mocked_clock_alone(backend, clock):
    def app(environ, start_response):
        start_response("200 OK", [])
        return []

    class Case(AsyncHTTPTestCase, backends=[backend]):
        def get_app(self):
            return app

        def test(self):
            with mock.patch(clock, side_effect=[1.0]) as mocked:
                assert self.fetch("/").code == 200
            assert mocked.mock_calls == []

    run(Case).check("pass")


STUCK_LATER = """
import asyncio, time
from asynctest_kit import AsyncTestCase

class A(AsyncTestCase, timeout=0.3):
    async def test_1_starts_nothing(self):
        await asyncio.Event().wait()

    async def test_2_is_stuck_in_a_process(self):
        from concurrent.futures import ProcessPoolExecutor
        await asyncio.get_running_loop().run_in_executor(ProcessPoolExecutor(1), time.sleep, 200)
"""


@pytest.mark.slow
@pytest.mark.parametrize("runner", ["unittest", "pytest"])
def test_the_process_exits_without_a_child_from_after_the_first_timeout(runner, tmp_path):
    (tmp_path / "test_a.py").write_text(STUCK_LATER)
    done = python("-m", runner, cwd=tmp_path)
    assert (done.returncode, "Killing process" in done.stdout) == (1, True), done.stdout
