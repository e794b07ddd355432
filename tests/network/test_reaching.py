"""Unchanged clients reach a host by its name, and nothing of that outlasts the test."""

import asyncio
import os
import socket
import ssl
import sys
import threading
from concurrent.futures import Future

import aiohttp
import anyio
import httpx
import pytest
import uvloop
import websockets.asyncio.client
from hypothesis import given, settings, strategies
from starlette.applications import Starlette
from starlette.responses import PlainTextResponse, StreamingResponse
from starlette.routing import Route

from asynctest_kit import AsyncHTTPTestCase, AsyncTestCase, AsyncTestClient, TestServer
from asynctest_kit.network import received
from asynctest_kit.sockets import tls
from tests.inner import BACKENDS, python, run
from tests.network.clients import CLIENTS
from tests.network.support import ANSWER, App, outcome, passes
from tests.servers.apps import MAKERS, PAIRS, Probe

NOBODY = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)


@pytest.fixture
def proxy_variables(monkeypatch):
    with socket.socket() as refusing:
        refusing.bind(("127.0.0.1", 0))
        for name in ("http_proxy", "https_proxy", "all_proxy"):
            monkeypatch.setenv(name, f"http://127.0.0.1:{refusing.getsockname()[1]}")
        monkeypatch.setenv("no_proxy", "other.test")
        monkeypatch.delenv("NO_PROXY", raising=False)
        yield


@pytest.mark.parametrize("name", CLIENTS)
def test_each_client_with_its_own_defaults_and_proxy_variables(name, proxy_variables):
    @passes(timeout=30)
    async def test(self):
        app = App()
        await self.network.serve("https://pay.test", app)
        async with CLIENTS[name]("https://pay.test/charge", None) as post:
            self.assertEqual(await post(), ANSWER)
        self.assertEqual(dict(app.scopes[0]["headers"])[b"host"], b"pay.test")
        self.assertIn(app.scopes[0]["scheme"], ("https", "wss"))

    assert (os.environ["no_proxy"], os.environ.get("NO_PROXY")) == ("other.test", None)


def test_an_httpx_client_that_read_the_proxy_variables_before_the_test(proxy_variables):
    older = httpx.AsyncClient(verify=NOBODY)

    @passes()
    async def test(self):
        await self.network.serve("https://pay.test", App())
        async with older:
            self.assertEqual((await older.get("https://pay.test")).content, ANSWER)


@pytest.mark.parametrize(("kind", "backend"), PAIRS)
def test_every_kind_of_app(kind, backend):
    @passes(backend, check_leaks=True)
    async def test(self):
        await self.network.serve("https://app.test", MAKERS[kind](Probe()))
        async with httpx.AsyncClient(verify=NOBODY) as client:
            self.assertEqual((await client.get("https://app.test/hello")).text, "hello over https")


@pytest.mark.parametrize("backend", BACKENDS)
def test_several_names_ports_and_addresses(backend):
    urls = [
        *("https://a.test", "http://a.test", "https://a.test:8443", "http://b.test"),
        *("https://xn--bcher-kva.test", "http://localhost:9", "https://localhost"),
        *("https://192.0.2.1", "http://[2001:db8::1]:81"),
    ]
    if not has_ipv6():
        urls.pop()

    @passes(backend)
    async def test(self):
        hosts = [await self.network.serve(url, App()) for url in urls]
        async with httpx.AsyncClient(verify=NOBODY) as client:
            for url in urls:
                await client.get(url)
            await client.get("http://B.test./")
        for url, host in zip(urls, hosts, strict=True):
            self.assertEqual({each.url for each in host.requests}, {f"{url}/"})
        self.assertEqual(len(hosts[3].requests), 2)


def has_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        return False
    return True


@pytest.mark.parametrize("fault", ["dns", "refuse"])
@pytest.mark.parametrize("name", ["kit", "httpx", "aiohttp"])
def test_a_fault_hits_one_attempt_on_one_port_even_of_localhost(name, fault):
    @passes()
    async def test(self):
        await self.network.serve("http://localhost:7", App())
        (await self.network.serve("http://localhost:9", App())).fail(fault, times=2)
        async with CLIENTS[name]("http://localhost:7/", NOBODY) as post:
            self.assertEqual(await post(), ANSWER)
        async with CLIENTS[name]("http://localhost:9/", NOBODY) as post:
            for _ in range(2):
                with self.assertRaises((OSError, httpx.ConnectError)):
                    await post()
            self.assertEqual(await post(), ANSWER)


@pytest.mark.parametrize("backend", BACKENDS)
def test_keep_alive_streams_and_large_bodies(backend):
    large = os.urandom(3_000_000)

    @passes(backend, timeout=30)
    async def test(self):
        more, ports = anyio.Event(), set()

        async def lines():
            yield b"first\n"
            await more.wait()
            yield b"second\n"

        async def stream(request):
            ports.add(request.client.port)
            return StreamingResponse(lines())

        async def echo(request):
            ports.add(request.client.port)
            return PlainTextResponse(await request.body())

        async def parts():
            yield large[:10]
            yield large[10:]

        app = Starlette(routes=[Route("/stream", stream), Route("/echo", echo, methods=["POST"])])
        host = await self.network.serve("https://feed.test", app)
        async with httpx.AsyncClient(base_url="https://feed.test", verify=NOBODY) as client:
            async with client.stream("GET", "/stream") as response:
                arrived = []
                async for line in response.aiter_lines():
                    arrived.append(line)
                    more.set()
            self.assertEqual(arrived, ["first", "second"])
            for body in large, parts():
                self.assertTrue((await client.post("/echo", content=body)).content == large)
                self.assertTrue(host.requests[-1].body == large)
        self.assertEqual(len(ports), 1)


def test_what_a_host_keeps_of_a_request():
    @passes()
    async def test(self):
        pay = await self.network.serve("https://pay.test:8443", App())
        async with AsyncTestClient("https://pay.test:8443") as client:
            await client.post("/charge?x=1", json={"cents": 5}, headers={"Idempotency-Key": "k"})
            await client.put("/note", body=b"<p>")
            await client.get("/")
        first, second, third = pay.requests
        self.assertEqual(
            (first.method, first.url, first.path, first.headers["idempotency-key"], first.json),
            ("POST", "https://pay.test:8443/charge?x=1", "/charge", "k", {"cents": 5}),
        )
        self.assertEqual((second.body, third.body, third.json), (b"<p>", b"", None))
        with self.assertRaisesRegex(ValueError, "PUT .*/note is not JSON"):
            second.json  # noqa: B018


def test_reading_past_what_a_host_keeps_raises(monkeypatch):
    monkeypatch.setattr(received, "MAX_REQUESTS", 3)
    monkeypatch.setattr(received, "MAX_BODY_BYTES", 10)

    @passes()
    async def test(self):
        pay = await self.network.serve("http://pay.test", App())
        async with AsyncTestClient("http://pay.test") as client:
            for body in b"12345", b"123456", b"12345":
                await client.post("/", body=body)
            with self.assertRaisesRegex(ValueError, "was not kept"):
                pay.requests[1].body  # noqa: B018
            self.assertEqual([pay.requests[0].body, pay.requests[2].body], [b"12345"] * 2)
            self.assertEqual((await client.get("/")).body, ANSWER)
            with self.assertRaisesRegex(ValueError, "keeps 3 requests"):
                len(pay.requests)


def test_the_test_ca_is_trusted_for_served_names_only_and_not_afterwards():
    async def is_trusted(address, name):
        try:
            stream = await anyio.connect_tcp(*address, ssl_context=NOBODY, tls_hostname=name)
        except ssl.SSLCertVerificationError:
            return False
        await anyio.aclose_forcefully(stream)
        return True

    class Case(AsyncTestCase):
        async def asyncSetUp(self):
            certificate = tls.server_context(True, "pay.test")  # it is for localhost too
            server = await self.enterAsyncContext(TestServer(App(), tls=certificate))
            self.address = server.host, server.port

        async def test_1(self):
            await self.network.serve("https://pay.test", App())
            await self.network.serve("https://other.test", App())
            await self.network.serve("http://localhost:9", App())
            self.assertTrue(await is_trusted(self.address, "pay.test"))
            self.assertFalse(await is_trusted(self.address, "localhost"))
            self.assertFalse(await is_trusted(self.address, "other.test"))  # the name is checked

        async def test_2(self):
            self.assertFalse(await is_trusted(self.address, "pay.test"))

    run(Case).check("pass pass")


def test_a_client_in_c_uses_the_real_address():
    @passes()
    async def test(self):
        pay = await self.network.serve("https://pay.test", App())
        code = (
            "import ssl, sys, urllib.request as r\n"
            "c = ssl.create_default_context(cafile=sys.argv[2])\n"
            "for _ in range(2):\n"
            "  try: print(r.urlopen(sys.argv[1], context=c).read().decode())\n"
            "  except OSError: print('failed')"
        )
        pay.fail("refuse")
        url = "https://{}:{}".format(*pay.address)
        done = await anyio.run_process([sys.executable, "-S", "-c", code, url, pay.ca_file])
        self.assertEqual(done.stdout.splitlines(), [b"failed", ANSWER])


def test_everything_is_undone():
    owners = [socket, sys.modules["_socket"], socket.socket, ssl.SSLContext, ssl.SSLSocket]
    owners += [threading.Thread, threading.Event, Future, asyncio.BaseEventLoop, uvloop.Loop]
    owners += [httpx.Client, httpx.AsyncClient]

    def state():
        found = [(each, name, getattr(each, name, None)) for each in owners for name in dir(each)]
        return [each for each in found if callable(each[2]) and each[1][:2] != "__"], {**os.environ}

    for options in {}, {"virtual_time": "all", "check_leaks": True}:
        outcome(**options)(lambda self: None)  # this installs the kit's permanent patches
        before = state()

        @outcome(**options)
        async def failing(self, before=before):
            self.kept = await self.network.serve("https://pay.test", App())
            kept.append((self.network, self.kept, socket.gethostbyname))
            self.assertNotEqual(state(), before)
            self.fail("on purpose")

        failing.check("fail", "on purpose")
        assert state() == before
    network, host, gethostbyname = kept.pop()
    with pytest.raises(ConnectionRefusedError), socket.socket() as sock:
        sock.connect(host.address)
    with pytest.raises(RuntimeError, match="ended with the test that made it"):
        host.fail("reset")
    with pytest.raises(RuntimeError, match="This network ended"):
        network.serve("https://pay.test", App())
    assert gethostbyname("127.0.0.1") == "127.0.0.1"


kept = []


def test_a_test_that_does_not_use_it_does_not_even_import_it():
    code = """if 1:
        import sys, unittest, asynctest_kit
        class Case(asynctest_kit.AsyncTestCase):
            async def test(self): pass
        assert Case("test").run().wasSuccessful()
        print([n for n in sys.modules if n.startswith("asynctest_kit") and "network" in n])
    """
    assert python("-c", code).stdout.strip() == "[]"


@pytest.mark.parametrize("backend", BACKENDS)
def test_hosts_outlive_cleanups_and_end_with_each_test_of_a_shared_loop(backend):
    class Case(AsyncTestCase, backends=(backend,), loop_scope="class", check_leaks=True):
        async def asyncSetUp(self):
            self.client = await self.enterSharedContext(pooled_client)
            self.addAsyncCleanup(self.client.delete, "https://pay.test")  # it runs last
            self.pay = await self.network.serve("https://pay.test", App())

        async def test_1(self):
            await self.client.post("https://pay.test")
            self.assertEqual(len(self.pay.requests), 1)

        test_2 = test_1

    def pooled_client():
        return httpx.AsyncClient(verify=NOBODY)

    run(Case).check("pass pass")


@pytest.mark.parametrize("backend", ["asyncio", "uvloop"])
def test_an_aiohttp_session_with_its_caches_serves_several_tests(backend):
    class Case(AsyncTestCase, backends=(backend,), loop_scope="class"):
        async def check(self, *names):
            session = await self.enterSharedContext(aiohttp.ClientSession)
            hosts = [await self.network.serve(f"https://{name}", App()) for name in names]
            for name, host in zip(names, hosts, strict=True):
                await (await session.post(f"https://{name}")).read()
                self.assertEqual(len(host.requests), 1)

        async def test_1(self):
            await self.check("one.test", "two.test")

        async def test_2(self):
            await self.check("two.test", "one.test")

    run(Case).check("pass pass")


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_app_under_test_calls_a_host_in_a_sync_test(backend):
    async def buy(request):
        async with httpx.AsyncClient(verify=NOBODY) as client:
            return PlainTextResponse((await client.post("https://pay.test/charge")).content)

    class Case(AsyncHTTPTestCase, backends=(backend,), check_leaks=True):
        def get_app(self):
            return Starlette(routes=[Route("/buy", buy)])

        def test_it(self):
            pay = self.network.serve("https://pay.test", App())
            self.assertEqual(self.fetch("/buy").body, ANSWER)
            pay.down()
            pay.up()
            self.assertEqual(self.fetch("/buy").body, ANSWER)

    run(Case).check("pass")


def test_a_websocket_lives_on_with_pings_and_large_messages():
    @passes()
    async def test(self):
        app = App()
        chat = await self.network.serve("wss://chat.test", app)
        async with websockets.asyncio.client.connect("wss://chat.test/room", ssl=NOBODY) as socket:
            for size in 1, 200, 400_000:
                await socket.send(os.urandom(size))
                self.assertEqual(await socket.recv(), ANSWER)
                await (await socket.ping())
        self.assertEqual([each.url for each in chat.requests], ["https://chat.test/room"])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda n: n.serve("pay.test", App()), 'such as "https://pay.test"'),
        (lambda n: n.serve("https://pay.test/v1", App()), "The app gets every path"),
        (lambda n: n.serve("ftp://pay.test", App()), "must be http, https, ws or wss"),
        (lambda n: n.serve("http://A.test:80", App()), "a.test is served already"),
        (lambda n: n.relay("a.test:80", ("127.0.0.1", 9)), "a.test is served already"),
        (lambda n: n.relay("db.test", ("127.0.0.1", 9)), 'such as "db.test:5432"'),
        (lambda n: n.relay("tcp://db.test:1", ("127.0.0.1", 9)), 'such as "db.test:5432"'),
        (lambda n: n.relay("db.test:1", "127.0.0.1:9"), "to= must be a host and a port"),
        (lambda n: n.relay("db.test:1", ("real.test", 9)), "only to a service on loopback"),
    ],
)
def test_bad_arguments(call, words):
    @passes()
    def test(self):
        self.network.serve("http://a.test", App())
        with self.assertRaises(ValueError) as caught:
            call(self.network)
        self.assertIn(words, str(caught.exception))


def test_a_serve_that_async_code_does_not_await_is_reported():
    @outcome()
    async def forgets(self):
        self.network.serve("http://a.test", App())

    assert forgets.outcomes != ["pass"]
    assert "Network.serve" in forgets.report


def test_a_connection_is_kept_across_the_examples_of_a_property():
    class Case(AsyncTestCase, check_leaks=True, timeout=30):
        async def asyncSetUp(self):
            self.app = App()
            await self.network.serve("http://pay.test", self.app)
            self.client = await self.enterAsyncContext(httpx.AsyncClient(verify=NOBODY))

        @settings(max_examples=4, database=None, deadline=None, derandomize=True)
        @given(strategies.binary())
        async def test_it(self, body):
            self.assertEqual(
                (await self.client.post("http://pay.test", content=body)).content, ANSWER
            )
            self.assertEqual(len({scope["client"] for scope in self.app.scopes}), 1)

    run(Case).check("pass")


@pytest.mark.slow
def test_pytest_functions(tmp_path):
    (tmp_path / "test_it.py").write_text(
        """if 1:
        import httpx, pytest
        from tests.network.support import ANSWER, App

        @pytest.fixture
        def pay(kit_test):
            return kit_test.network.serve("http://pay.test", App())

        async def test_async(kit_test, pay):
            await kit_test.network.serve("http://other.test", App())
            async with httpx.AsyncClient(verify=False) as client:
                for url in "http://pay.test", "http://other.test":
                    assert (await client.get(url)).content == ANSWER

        def test_sync(pay):
            assert httpx.get("http://pay.test", verify=False).content == ANSWER

        def test_skipped(pay):
            pay.fail("reset")
            pytest.skip()

        def test_unmet(kit_test):
            kit_test.network.serve("http://pay.test", App()).fail("reset")
        """
    )
    (tmp_path / "conftest.py").write_text("from tests.network.conftest import _nothing_leaves")
    done = python("-m", "pytest", "-q", "--kit", tmp_path, ASYNC_TEST_TIMEOUT="30")
    red = [line for line in done.stdout.splitlines() if line.startswith(("FAILED", "ERROR"))]
    assert len(red) == 1 and "::test_unmet" in red[0], done.stdout
    assert "1 skipped" in done.stdout
    assert "was never met" in done.stdout
