"""Test databases in the kit's runner. tests/stacks repeats this on PostgreSQL."""

import pytest

from tests.runner.harness import until, verdict

FLUSHES = """
    class T(TransactionTestCase):
        def test_it(self): note(names())
"""
HANGS = """
    class T(AsyncTestCase, TransactionTestCase, timeout=60):
        async def test_it(self):
            await Item.objects.acreate(name="a")
            note("began")
            await asyncio.Event().wait()
"""
slow = pytest.mark.slow
in_each_mode = pytest.mark.parametrize("mode", [(), ("-j2",)], ids=["serial", "parallel"])


def test_aliases_mirrors_order_and_the_environment(site):
    for alias in ("other", "replica", "unused"):
        site.add_database(alias)
    site.change("replica", TEST={"MIRROR": "default"})
    site.only_tests("""
        from django.conf import settings
        from django.core import mail
        class A(AsyncTestCase):
            async def test_it(self):
                await Item.objects.acreate(name="plain")
                with self.assertRaisesRegex(RuntimeError, "Add 'unused' to"):
                    await Item.objects.using("unused").all().adelete()
                mail.send_mail("a", "", None, ["a@shop.test"])
                note(("plain", len(mail.outbox), settings.DEBUG))
        class B(TransactionTestCase):
            databases, serialized_rollback = {"default", "replica"}, True
            def test_1(self): note(("flushes", names("replica")))
            test_2 = test_1
        class C(TestCase):
            databases = {"other"}
            def test_it(self): note(("rolls back", names("other")))
    """)
    done = site.run()
    assert (done.returncode, site.left_over()) == (0, []), done.stderr
    flushes = "('flushes', ['seed'])"
    assert site.notes() == ["('rolls back', ['seed'])", flushes, flushes, "('plain', 1, False)"]


@slow
def test_each_worker_has_its_own_and_keeps_djangos_order(site):
    site.only_tests("""
        def setUpModule(): pass
        class A(TransactionTestCase):
            def test_it(self): time.sleep(0.3)
        class B(TestCase):
            def test_it(self): self.assertEqual(names(), ["seed"])
    """)
    site.write("test_b.py", (site.root / "test_a.py").read_text())
    for _ in range(2):  # the second run knows which tests are slow
        assert verdict(site.run("-j2", "--keepdb", "-k", "B").stderr) == (2, "OK")
        assert site.left_over() == ["test_default_1", "test_default_2"]
        assert verdict(site.run("-j2").stderr) == (4, "OK")
        assert site.left_over() == []


@slow
def test_keepdb_keeps_the_data_and_a_plain_run_replaces_it(site):
    site.only_tests("""
        class T(unittest.TestCase):
            def test_it(self): note(Item.objects.get_or_create(name="a")[1])
    """)
    for flags, left in [(["--keepdb"], ["test_default"])] * 2 + [([], [])]:
        assert (site.run(*flags).returncode, site.left_over()) == (0, left)
    assert site.notes() == ["True", "False", "True"]


@slow
@pytest.mark.parametrize("flags", [(), ("--list",)])
def test_queries_at_import_and_at_exit_miss_the_real_database(site, flags):
    site.only_tests(f"""
    import atexit
    note(names())
    atexit.register(Item.objects.all().delete)
    {FLUSHES}""")
    done = site.run(*flags)
    assert (done.returncode, site.left_over(), site.notes()[0]) == (0, [], "['seed']"), done.stderr
    assert "The tests are over" in done.stderr


@slow
def test_django_that_is_set_up_only_inside_a_test(site):
    site.only_tests("")
    site.tests(
        "test_a.py",
        """
        from asynctest_kit import AsyncHTTPTestCase
        class T(AsyncHTTPTestCase, timeout=30):
            def get_app(self):
                os.environ["DJANGO_SETTINGS_MODULE"] = "conf"
                from django.core.wsgi import get_wsgi_application
                return get_wsgi_application()
            def test_it(self): note(self.fetch("/add-async/a").json)
        """,
    )
    del site.env["DJANGO_SETTINGS_MODULE"]
    done = site.run()
    assert (done.returncode, site.left_over(), site.notes()) == (0, [], ["['a', 'seed']"]), done


@slow
@pytest.mark.parametrize("variable", ["conf", ""], ids=["after the kit", "before the kit"])
def test_a_suite_that_sets_django_up_by_itself(site, variable):
    head = """import os, django; os.environ["DJANGO_SETTINGS_MODULE"] = "conf"; django.setup()
from django.test import utils
utils.setup_test_environment()
"""
    site.only_tests(FLUSHES, head)
    done = site.run(env={"DJANGO_SETTINGS_MODULE": variable})
    assert (done.returncode, site.left_over(), site.notes()) == (0, [], ["['seed']"]), done.stderr


@slow
def test_tests_that_need_no_database_make_none(site):
    site.only_tests("""
        class A(AsyncTestCase, SimpleTestCase):
            def test_it(self): pass
        class B(unittest.TestCase):
            def test_localhost_is_allowed(self):
                from django.core.wsgi import get_wsgi_application
                from asynctest_kit import TestClient
                self.assertEqual(TestClient(get_wsgi_application()).get("/none").code, 404)
        class C(AsyncTestCase):
            databases = ()
            def test_it(self): pass
    """)
    assert (verdict(site.run("--keepdb").stderr), site.left_over()) == ((3, "OK"), [])


@slow
@in_each_mode
def test_no_test_runs_if_a_migration_fails(site, mode):
    site.only_tests(FLUSHES)
    path = site.root / "shop/migrations/0001_initial.py"
    path.write_text(path.read_text().replace('name="seed"', "name=1 / 0"))
    done = site.run(*mode)
    assert verdict(done.stderr) == (0, "FAILED (errors=1)"), done.stderr
    assert "setting up the test databases" in done.stderr and "ZeroDivisionError" in done.stderr
    assert (done.returncode, site.left_over(), site.notes()) == (1, [], [])


@slow
def test_a_test_database_with_the_real_name_is_refused(site):
    site.only_tests(FLUSHES)
    site.change("default", TEST={"NAME": site.databases["default"]["NAME"]})
    done = site.run()
    assert (done.returncode, site.left_over(), site.notes()) == (1, [], [])
    assert "tests would destroy it" in done.stderr


@slow
def test_wrong_settings_stop_the_run_unless_django_is_turned_off(site):
    site.one_test("test_plain.py")
    done = site.run("test_plain", env={"DJANGO_SETTINGS_MODULE": "typo"})
    assert done.returncode == 1
    assert "No module named 'typo'" in done.stderr and "--no-django" in done.stderr
    done = site.run("test_plain", "--no-django", env={"DJANGO_SETTINGS_MODULE": "typo"})
    assert verdict(done.stderr) == (1, "OK")


@slow
def test_the_projects_own_runner_makes_the_databases(site):
    site.only_tests(FLUSHES)
    site.write("own.py", "from conf import *\nTEST_RUNNER = 'own_runner.Runner'")
    site.write(
        "own_runner.py",
        """
        from django.test.runner import DiscoverRunner
        from shop.models import Item
        class Runner(DiscoverRunner):
            def setup_databases(self, **options):
                made = super().setup_databases(**options)
                Item.objects.create(name="own")
                return made
        """,
    )
    assert site.run(env={"DJANGO_SETTINGS_MODULE": "own"}).returncode == 0
    assert (site.left_over(), site.notes()) == ([], ["['own', 'seed']"])


@slow
def test_a_caller_that_goes_on_gets_its_database_back(site):
    site.only_tests(FLUSHES)
    script = """
        from kit.testing import main
        for _ in range(2):
            assert main(argv=["main", "test_a"], exit=False).exit_status == 0
        from django.conf import settings
        from shop.models import names
        print(names(), settings.DEBUG)
    """
    done = site.run(via=(site.write("script.py", script),))
    assert (done.stdout, site.left_over()) == ("['real'] True\n", []), done.stderr
    assert site.notes() == ["['seed']"] * 2


@slow
@in_each_mode
def test_ctrl_c_destroys_them(site, mode):
    site.only_tests(HANGS)
    running = site.start(*mode)
    until(site.notes, lambda: running.output)
    running.ctrl_c()
    assert (running.wait(), site.left_over()) == (130, []), running.output


@slow
@pytest.mark.parametrize("step", ["_create_test_db", "_destroy_test_db"])
def test_ctrl_c_as_they_are_made_or_destroyed_leaves_none(site, step):
    site.only_tests(f"""
    import signal
    def with_ctrl_c(*arguments, step=connection.creation.{step}):
        if "create" in step.__name__:
            step(*arguments)
        signal.raise_signal(signal.SIGINT)
        step(*arguments)
    connection.creation.{step} = with_ctrl_c
    {FLUSHES}""")
    done = site.run()
    assert (site.left_over(), len(site.notes())) == ([], int("destroy" in step)), done.stderr
    assert done.returncode == (130 if "create" in step else 0)


@slow
def test_a_worker_that_replaces_a_dead_one_replaces_its_database(site):
    site.only_tests("""
        class T(AsyncTestCase, TransactionTestCase):
            def test_1(self): Item.objects.create(name="a"); os._exit(3)
            def test_2(self): note(names())
    """)
    assert verdict(site.run("-j1").stderr) == (2, "FAILED (errors=1)")
    assert (site.left_over(), site.notes()) == ([], ["['seed']"])


@slow
def test_each_watched_run_starts_afresh_even_after_one_was_killed(site):
    site.only_tests(HANGS.replace("await asyncio.Event().wait()", "os.kill(os.getpid(), 9)"))
    running = site.start("--watch")
    assert "SIGKILL" in running.result()
    assert site.left_over() == ["test_default"]
    site.only_tests(FLUSHES)
    for _ in range(2):
        assert verdict(running.result()) == (1, "OK"), running.output
        assert site.left_over() == []
        running.type("\n") if len(site.notes()) < 3 else None
    assert site.notes() == ["began", "['seed']", "['seed']"]
    assert "each run imports it again" not in running.output
