"""The kit's cases and clients in Django's transactions. tests/stacks repeats this on PostgreSQL."""

import pytest

from tests.runner.harness import RUNNER, verdict
from tests.with_django.site import MANAGE

SET_UP = "import django; django.setup()"
ALL_PASS = (41, "OK (expected failures=4)")


@pytest.mark.parametrize(
    "via",
    [
        pytest.param(RUNNER, id="kit"),
        pytest.param((*RUNNER, "-j2"), id="kit-j2", marks=pytest.mark.slow),
        pytest.param(MANAGE, id="manage", marks=pytest.mark.slow),
        pytest.param((*MANAGE, "--parallel=2"), id="manage-parallel", marks=pytest.mark.slow),
    ],
)
def test_every_phase_and_view_is_isolated(site, via):
    site.change("default", CONN_MAX_AGE=None if "-j2" in via else 0)
    done = site.run(via=via)
    assert verdict(done.stderr) == ALL_PASS, done.stderr
    assert (done.returncode, site.left_over()) == (0, []), done.stderr
    assert "RuntimeWarning" not in done.stderr and "ResourceWarning" not in done.stderr


@pytest.mark.slow
def test_the_same_in_memory(site):
    site.change("default", ENGINE="django.db.backends.sqlite3", NAME="unused.db", TEST={})
    done = site.run()
    assert verdict(done.stderr) == ALL_PASS, done.stderr
    assert not (site.root / "unused.db").exists()


@pytest.mark.slow
def test_a_test_named_without_its_backend_is_rolled_back_on_each(site):
    done = site.run("test_isolation.KitFirst.test_bare", via=MANAGE)
    assert verdict(done.stderr) == (2, "OK"), done.stderr


@pytest.mark.slow
def test_a_plain_case_leaves_no_connection_open(site):
    site.only_tests("""
        class T(AsyncTestCase):
            databases, opened = {"default"}, []
            async def test_1(self):
                def work():
                    self.opened.append(connections["default"])
                    return names()
                self.assertEqual(await asyncio.to_thread(work), ["seed"])
            def test_2(self):
                self.assertIsNone(self.opened[0].connection)
    """)
    done = site.run(via=MANAGE)
    assert (done.returncode, site.left_over()) == (0, []), done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("base", ["TestCase", "TransactionTestCase"])
def test_a_query_that_never_ends_fails_one_test(site, base):
    site.only_tests(f"""
        from django.core.wsgi import get_wsgi_application
        class T(AsyncHTTPTestCase, {base}):
            def get_app(self): return get_wsgi_application()
            def test_1(self): self.fetch("/endless", timeout=0.5)
            def test_2(self): self.assertIn("a", self.fetch("/add/a").json)
    """)
    done = site.run()
    assert verdict(done.stderr) == (2, "FAILED (failures=1)"), done.stderr
    assert site.left_over() == []


@pytest.mark.slow
def test_sync_code_that_hangs_fails_one_test(site):
    site.only_tests("""
        from asgiref.sync import sync_to_async
        from asynctest_kit import gen_test
        class T(AsyncTestCase, TestCase):
            @gen_test(timeout=0.2)
            async def test_1(self): await sync_to_async(time.sleep)(999)
            async def test_2(self): self.assertEqual(await anames(), ["seed"])
    """)
    done = site.run()
    assert verdict(done.stderr) == (2, "FAILED (failures=1)"), done.stderr


@pytest.mark.slow
def test_a_view_that_waits_in_a_transaction_does_not_block_the_test(site):
    site.only_tests("""
        import threading
        from django.db import transaction
        class T(AsyncTestCase, TestCase, timeout=30):
            async def test_it(self):
                inside, go_on = threading.Event(), threading.Event()
                @transaction.atomic
                def work():
                    inside.set()
                    go_on.wait()
                job = asyncio.ensure_future(asyncio.to_thread(work))
                await asyncio.to_thread(inside.wait)
                self.assertEqual(await anames(), ["seed"])
                go_on.set()
                await job
    """)
    done = site.run()
    assert verdict(done.stderr) == (1, "OK"), done.stderr


@pytest.mark.slow
def test_djangos_parallel_runner_reports_each_failure(site):
    site.only_tests("""
        from django.core.asgi import get_asgi_application
        class Tests:
            def get_app(self): return get_asgi_application()
            async def test_subtests(self):
                self.lock = __import__("threading").Lock()
                for n in range(2):
                    with self.subTest(n=n):
                        self.assertEqual((await self.fetch("/none")).code, n)
            async def test_hang(self): await self.fetch("/add/a"); await asyncio.Event().wait()
            async def test_lost(self): self.io_loop.add_callback(int, "lost")
            def test_http(self): self.fetch("/none", raise_error=True)
        class A(Tests, AsyncHTTPTestCase, TestCase, timeout=2): pass
        class B(Tests, TestCase, AsyncHTTPTestCase, timeout=2, loop_scope="class"): pass
    """)
    done = site.run("--parallel=2", via=MANAGE)
    assert verdict(done.stderr) == (8, "FAILED (failures=6, errors=4)"), done.stderr + done.stdout
    for text in ("404 != 1", "timed out after 2 seconds", "'lost'"):
        assert done.stderr.count(text) >= 2
    assert site.left_over() == []


@pytest.mark.parametrize(
    "via",
    [("-m", "unittest"), pytest.param(("-m", "pytest", "-p", "no:django"), marks=pytest.mark.slow)],
    ids=["unittest", "pytest"],
)
def test_a_runner_without_test_databases_cannot_empty_the_real_one(site, via):
    tests = """
        class Flushes(TransactionTestCase, AsyncTestCase):
            def test_it(self): note("flushes")
        class SkipsItsParent(AsyncTestCase, TransactionTestCase):
            setUpClass = classmethod(lambda cls: None)
            def test_it(self): pass
        class RollsBack(AsyncTestCase, TestCase):
            async def test_it(self): note(await Item.objects.all().adelete())
    """
    site.only_tests(tests, head=SET_UP)
    done = site.run(via=via)
    assert (done.returncode, site.left_over()) == (1, [])
    assert site.notes() == ["(1, {'shop.Item': 1})"]
    for text in ("Flushes would empty", "Parent would empty", "RollsBack runs on", "manage.py"):
        assert text in done.stdout + done.stderr
