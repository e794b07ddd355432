"""Django on PostgreSQL: the tests for SQLite again, then Channels, pools and pytest-django."""

import os
import uuid

import psycopg
import pytest

from tests.runner.harness import RUNNER, verdict
from tests.with_django.site import MANAGE, REAL_TABLE, Site
from tests.with_django.test_cases import (  # noqa: F401
    ALL_PASS,
    test_a_plain_case_leaves_no_connection_open,
    test_a_query_that_never_ends_fails_one_test,
    test_every_phase_and_view_is_isolated,
)
from tests.with_django.test_runner import (  # noqa: F401
    test_a_test_database_with_the_real_name_is_refused,
    test_a_worker_that_replaces_a_dead_one_replaces_its_database,
    test_aliases_mirrors_order_and_the_environment,
    test_ctrl_c_as_they_are_made_or_destroyed_leaves_none,
    test_ctrl_c_destroys_them,
    test_keepdb_keeps_the_data_and_a_plain_run_replaces_it,
    test_no_test_runs_if_a_migration_fails,
    test_queries_at_import_and_at_exit_miss_the_real_database,
)

PYTEST = ("-m", "pytest", "-q", "-p", "no:cacheprovider")


class PostgreSQL:
    """The databases of one test, whose real names have a part that no other test's have."""

    def __init__(self):
        self._own = f"{uuid.uuid4().hex[:8]}_"

    def _execute(self, statement, database="postgres"):
        address = {"host": "127.0.0.1", "port": os.environ["PGPORT"], "user": "postgres"}
        with psycopg.connect(dbname=database, autocommit=True, **address) as connection:
            cursor = connection.execute(statement)
            return cursor.description and cursor.fetchall()

    def create(self, name):
        self._execute(f'CREATE DATABASE "{self._own}{name}"')
        self._execute(REAL_TABLE, self._own + name)
        address = {"HOST": "127.0.0.1", "PORT": os.environ["PGPORT"], "USER": "postgres"}
        return {"ENGINE": "django.db.backends.postgresql", "NAME": self._own + name, **address}

    def rows(self, name):
        return self._execute("SELECT name FROM shop_item", self._own + name)

    def existing(self):
        names = (name for (name,) in self._execute("SELECT datname FROM pg_database"))
        return sorted(name.replace(self._own, "") for name in names if self._own in name)


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path, PostgreSQL())
    yield site
    site.close()


def test_djangos_connection_pool(site):
    site.change("default", OPTIONS={"pool": {"min_size": 1, "max_size": 4, "timeout": 5}})
    done = site.run()
    assert verdict(done.stderr) == ALL_PASS, done.stderr
    assert site.left_over() == []


def test_row_locks_are_real_in_a_transaction_test_case(site):
    site.only_tests("""
        from django.db import OperationalError, transaction
        class T(AsyncTestCase, TransactionTestCase):
            def test_it(self):
                lock = transaction.atomic(lambda: Item.objects.select_for_update(nowait=True).get())
                with transaction.atomic():
                    lock()
                    with self.assertRaisesRegex(OperationalError, "could not obtain lock"):
                        self.io_loop.run_sync(lambda: asyncio.to_thread(lock))
    """)
    done = site.run()
    assert (verdict(done.stderr), site.left_over()) == ((1, "OK"), []), done.stderr


@pytest.mark.parametrize("via", [RUNNER, MANAGE], ids=["kit", "manage"])
def test_channels(site, via):
    site.write(
        "chat.py",
        """
        from asgiref.sync import async_to_sync
        from channels.db import database_sync_to_async
        from channels.generic.websocket import AsyncJsonWebsocketConsumer, JsonWebsocketConsumer
        from channels.routing import ProtocolTypeRouter, URLRouter
        from django.core.asgi import get_asgi_application
        from django.urls import path
        from shop.models import Item, names

        class Listener(AsyncJsonWebsocketConsumer):
            groups = ["shop"]
            async def added(self, event):
                await self.send_json(await database_sync_to_async(names)())
            async def disconnect(self, code):
                await Item.objects.acreate(name="left")

        class Adder(JsonWebsocketConsumer):
            def receive_json(self, name):
                Item.objects.create(name=name)
                async_to_sync(self.channel_layer.group_send)("shop", {"type": "added"})

        sockets = URLRouter([path("listen", Listener.as_asgi()), path("add", Adder.as_asgi())])
        app = ProtocolTypeRouter({"http": get_asgi_application(), "websocket": sockets})
        """,
    )
    with (site.root / "conf.py").open("a") as conf:
        print(
            "CHANNEL_LAYERS = {'default': {'BACKEND': 'channels.layers.InMemoryChannelLayer'}}",
            file=conf,
        )
    site.only_tests("""
        from django.db import IntegrityError
        from asynctest_kit import WebSocketClosed
        import chat
        class Chat(AsyncHTTPTestCase, TestCase, check_leaks=True):
            def get_app(self): return chat.app
            async def test_a_broadcast(self):
                await Item.objects.acreate(name="a")
                self.assertEqual((await self.fetch("/add/b")).json, ["a", "b", "seed"])
                async with self.http_client.websocket("/listen") as listener:
                    async with self.http_client.websocket("/add") as adder:
                        with self.assertNumQueries(2):
                            await adder.send_json("c")
                            self.assertEqual(await listener.receive_json(), [*"abc", "seed"])
            async def test_a_socket_that_is_left_open(self):
                await self.enterAsyncContext(self.http_client.websocket("/listen"))
            async def test_a_consumer_that_crashes(self):
                async with self.http_client.websocket("/add") as adder:
                    await adder.send_json("seed")
                    with self.assertRaises(WebSocketClosed):
                        await adder.receive()
                self.assertIsInstance(adder.app_error, IntegrityError)
        class InMemory(Chat, transport="memory"): pass
        class OnOneServer(Chat, loop_scope="class"): pass
        class ZLast(TestCase):
            def test_nothing_is_left(self): self.assertEqual(names(), ["seed"])
    """)
    done = site.run(via=via)
    assert (verdict(done.stderr), site.left_over()) == ((10, "OK"), []), done.stderr


def test_pytest_django(site):
    site.write(
        "test_functions.py",
        """
        import pytest
        from django.core.asgi import get_asgi_application
        from django.core.wsgi import get_wsgi_application
        from asynctest_kit import AsyncTestClient, TestClient
        from shop.models import Item, anames, names

        @pytest.fixture
        async def item(db):
            return await Item.objects.acreate(name="a")

        @pytest.mark.kit(check_leaks=True)
        @pytest.mark.parametrize("make_app", [get_asgi_application, get_wsgi_application] * 2)
        async def test_async(item, make_app, django_assert_num_queries):
            async with AsyncTestClient(make_app()) as client:
                with django_assert_num_queries(2):
                    assert (await client.get("/add/b")).json == ["a", "b", "seed"]

        @pytest.mark.parametrize("make_app", [get_asgi_application, get_wsgi_application])
        def test_without_the_marker(db, make_app):
            with TestClient(make_app()) as client:
                assert client.get("/add/b").json == names() == ["b", "seed"]

        @pytest.mark.kit
        @pytest.mark.django_db(transaction=True)
        async def test_commits():
            await Item.objects.acreate(name="a")
            assert "a" in await anames()

        @pytest.mark.kit
        async def test_no_database_was_asked_for():
            with pytest.raises(RuntimeError, match="Database access not allowed"):
                await anames()
        """,
    )
    done = site.run(via=PYTEST)
    assert done.returncode == 0 and "45 passed, 4 xfailed" in done.stdout, done.stdout
    assert site.left_over() == []
