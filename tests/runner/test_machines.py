"""Kit suites under stestr, and under pytest-xdist with remote workers."""

import re
import sys

import pytest

from tests.runner.harness import junit_outcomes


@pytest.fixture
def suite(project):
    project.write("tests/__init__.py")
    project.tests(
        "tests/test_a.py",
        """
        import anyio
        from kit.testing import AsyncHTTPTestCase, AsyncTestCase

        class Loops(AsyncTestCase, backends=("asyncio", "trio")):
            async def test_passes(self): note(os.getpid()); await anyio.sleep(0)
            async def test_hangs(self): note(os.getpid()); await anyio.sleep(999)

        class Web(AsyncHTTPTestCase, timeout=30):
            def get_app(self):
                def app(environ, start_response):
                    start_response("200 OK", [])
                    return [b"hello"]
                return app
            def test_fetch(self): self.assertEqual(self.fetch("/").text, "hello")
        """,
    )
    project.env["ASYNC_TEST_TIMEOUT"] = "0.5"
    return project


@pytest.mark.slow
def test_stestr(suite):
    suite.write(".stestr.conf", "[DEFAULT]\ntest_path=./tests\ntop_dir=./\n")
    stestr, env = ("-m", "stestr"), {"PYTHON": sys.executable}
    done = suite.run("run", "--concurrency=2", via=stestr, env=env)
    assert done.returncode == 1
    assert " - Passed: 3\n" in done.stdout, done.stdout + done.stderr
    assert sorted(suite.run("failing", "--list", via=stestr).stdout.split()) == [
        "tests.test_a.Loops.test_hangs[asyncio]",
        "tests.test_a.Loops.test_hangs[trio]",
    ]
    assert len(set(suite.notes())) == 2


@pytest.mark.slow
def test_xdist_over_two_socket_servers(suite):
    servers = [
        suite.start("127.0.0.1:0", via=("-u", "-m", "execnet.script.socketserver")) for _ in "ab"
    ]
    flags = []
    for server in servers:
        port = re.search(r"'127\.0\.0\.1', (\d+)", server.expect(")"))[1]
        flags += ["--tx", f"socket=127.0.0.1:{port}//chdir={suite.root}"]
    done = suite.run("--dist=load", *flags, "--junit-xml=junit.xml", via=("-m", "pytest"))
    assert done.returncode == 1, done.stdout + done.stderr
    assert [outcome[1:] for outcome in junit_outcomes(suite.root / "junit.xml")] == [
        ("test_hangs[asyncio]", ["failure"]),
        ("test_hangs[trio]", ["failure"]),
        ("test_passes[asyncio]", []),
        ("test_passes[trio]", []),
        ("test_fetch", []),
    ]
    assert set(suite.notes()) == {str(server.process.pid) for server in servers}
