"""An unmet fault fails the call, unless some code of the suite's may yet meet it."""

from tests.plugin.inner_run import run


def test_where_an_unmet_fault_shows(tmp_path):
    source = """
        async def app(scope, receive, send): ...

        async def attempt():
            with pytest.raises(OSError):
                await asyncio.open_connection("pay.test", 80)

        @pytest.fixture
        async def pay(kit_test):
            host = await kit_test.network.serve("http://pay.test", app)
            host.fail("dns")

        @pytest.fixture
        async def calls_at_end(pay):
            yield
            await attempt()

        @contextlib.asynccontextmanager
        async def resource():
            yield
            await attempt()

        async def test_unmet(pay, monkeypatch, tmp_path): ...

        async def test_met_in_teardown(calls_at_end): ...

        async def test_met_by_a_resource(pay, monkeypatch, kit_test):
            await kit_test.enterSharedContext(resource)
    """
    result = run(tmp_path, source, "--kit")
    result.check("unmet", "failed", "was never met")
    result.check("met_in_teardown", "passed")
    result.check("met_by_a_resource", "passed")
