"""Every test here passes, under each runner and on each database."""

import asyncio
import threading
import unittest

import anyio
from asgiref.sync import sync_to_async
from django.core import mail
from django.core.asgi import get_asgi_application
from django.core.wsgi import get_wsgi_application
from django.db import connection, transaction
from django.test import SimpleTestCase, TestCase, TransactionTestCase
from shop.models import Item, anames, names

import asynctest_kit as kit
from asynctest_kit import AsyncHTTPTestCase, AsyncTestCase, gen_test

APPS = {"asgi": get_asgi_application(), "wsgi": get_wsgi_application()}


class Phases:
    @classmethod
    def setUpTestData(cls):
        Item.objects.create(name="data")

    def setUp(self):
        self.assertEqual(names(), ["data", "seed"])
        Item.objects.create(name="1")

    async def asyncSetUp(self):
        await Item.objects.acreate(name="2")
        self.addCleanup(lambda: self.assertEqual(names(), [*"12345", "data", "seed"]))
        self.addAsyncCleanup(Item.objects.acreate, name="5")

    async def asyncTearDown(self):
        await Item.objects.acreate(name="4")

    async def test_bare(self):
        self.assertIs(asyncio.get_running_loop(), self.io_loop.asyncio_loop)
        await Item.objects.acreate(name="3")

    @gen_test
    async def test_gen_test(self):
        await Item.objects.acreate(name="3")

    async def test_a_thread_that_tidies_up(self):
        def work():
            Item.objects.create(name="3")
            connection.close()

        await asyncio.to_thread(work)

    @unittest.expectedFailure
    async def test_expected_failure(self):
        await Item.objects.acreate(name="3")
        self.fail()


class KitFirst(Phases, AsyncTestCase, TestCase, backends=("asyncio", "uvloop"), check_leaks=True):
    pass


class DjangoFirst(Phases, TestCase, AsyncTestCase, virtual_time=True):
    async def test_the_clock_waits_for_a_query(self):
        async with asyncio.timeout(1):
            await Item.objects.acreate(name="3")
        await asyncio.sleep(3600)


class Explored(Phases, AsyncTestCase, TestCase, explore=2):
    pass


class OnTrio(AsyncHTTPTestCase, TestCase, backends=["trio"]):
    def get_app(self):
        return APPS["wsgi"]

    async def test_it(self):
        await anyio.to_thread.run_sync(lambda: Item.objects.create(name="a"))
        self.assertEqual((await self.fetch("/add/b")).json, ["a", "b", "seed"])


class ClassFixtures(TestCase, AsyncTestCase, loop_scope="class"):
    @classmethod
    async def asyncSetUpClass(cls):
        await Item.objects.acreate(name="class")

    @classmethod
    async def asyncTearDownClass(cls):
        assert await anames() == ["class", "seed"]
        await Item.objects.acreate(name="end")

    async def test_1(self):
        self.assertEqual(await anames(), ["class", "seed"])
        await Item.objects.acreate(name="test")

    test_2 = test_1


class SessionLoop(ClassFixtures, loop_scope="session"):
    pass


class Views:
    def get_app(self):
        return APPS[self.kind]

    def test_sync(self):
        Item.objects.create(name="a")
        with self.assertNumQueries(2), self.captureOnCommitCallbacks(execute=True) as callbacks:
            self.assertEqual(self.fetch("/add/b").json, ["a", "b", "seed"])
        self.assertEqual((len(callbacks), len(mail.outbox)), (1, 1))
        with transaction.atomic():
            self.assertEqual(self.fetch("/add-async/c").json, ["a", "b", "c", "seed"])

    async def test_async(self):
        await Item.objects.acreate(name="a")
        with self.assertNumQueries(4), self.captureOnCommitCallbacks() as callbacks:
            await self.fetch("/add/b")
            self.assertEqual((await self.fetch("/add-async/c")).json, ["a", "b", "c", "seed"])
        self.assertEqual(len(callbacks), 1)

    async def test_requests_at_once_keep_their_savepoints_apart(self):
        await asyncio.gather(*(self.fetch(f"/add-if-even/{n}") for n in range(8)))
        self.assertEqual(await anames(), [*"0246", "seed"])


class ASGISocket(Views, AsyncHTTPTestCase, TestCase, raise_app_errors=True, check_leaks=True):
    kind = "asgi"


class ASGIMemory(ASGISocket, transport="memory"):
    pass


class WSGISocket(Views, TestCase, AsyncHTTPTestCase, raise_app_errors=True, loop_scope="class"):
    kind = "wsgi"


class WSGIMemory(WSGISocket, transport="memory"):
    pass


class NoKitBase(TestCase):
    def test_client(self):
        for kind, app in APPS.items():
            for transport in ("memory", "socket"):
                with kit.TestClient(app, transport=transport) as client:
                    self.assertEqual(client.get(f"/add/{kind}-{transport}").json, names())
        self.assertEqual(len(names()), 5)

    async def test_async_client(self):
        for kind, app in APPS.items():
            async with kit.AsyncTestClient(app) as client:
                self.assertEqual((await client.get(f"/add/{kind}")).json, await anames())
        self.assertEqual(await anames(), ["asgi", "seed", "wsgi"])

    def test_nothing_is_shared_without_a_client(self):
        self.assertFalse(connection.allow_thread_sharing)


class Commits(AsyncHTTPTestCase, TransactionTestCase, check_leaks=True):
    def get_app(self):
        return APPS["asgi"]

    async def test_a_view_commits(self):
        await Item.objects.all().adelete()
        with self.assertNumQueries(2):
            self.assertEqual((await self.fetch("/add/a")).json, ["a"])
        self.assertEqual(len(mail.outbox), 1)

    def test_threads_have_real_transactions(self):
        seen = []
        thread = threading.Thread(target=lambda: seen.append("a" in names()))
        with transaction.atomic():
            Item.objects.create(name="a")
            thread.start()
            thread.join()
        self.assertEqual(seen, ["memory" in connection.settings_dict["NAME"]])


class NoDatabase(AsyncTestCase, SimpleTestCase):
    async def test_queries_are_still_refused(self):
        with self.assertRaisesRegex(AssertionError, "not allowed in SimpleTestCase"):
            await sync_to_async(names)()


class ZLast(TestCase):
    def test_nothing_is_left(self):
        self.assertEqual(names(), ["seed"])
