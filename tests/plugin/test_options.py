"""Where the options come from, and the counts at the end of a run."""

import pytest

from asynctest_kit import pytest_plugin, settings
from tests.plugin.inner_run import run


def test_every_option_has_a_flag_and_an_ini_setting():
    assert set(settings.Options._fields) <= pytest_plugin._OPTIONS.keys()


def test_precedence(tmp_path):
    source = """
        from asynctest_kit import AsyncTestCase
        from asynctest_kit.core.running_test import current_test

        def in_force():
            options = current_test().options
            return current_test().timeout, options.max_block, options.strict, options.virtual_time

        async def test_flag_over_ini_over_environment():
            assert in_force() == (120, 7, False, True)

        @pytest.mark.kit(timeout=11, strict=True)
        class TestClass:
            async def test_class(self):
                assert in_force() == (11, 7, True, True)

            @pytest.mark.kit(timeout="12s", virtual_time=False)
            async def test_function(self):
                assert in_force() == (12, 7, True, False)

        @pytest.mark.kit(max_block=8, strict=True)
        class Marked(AsyncTestCase, max_block=9):
            async def test(self):
                assert in_force() == (120, 9, True, True)

        class Case(AsyncTestCase, max_block=9, virtual_time=False):
            async def test(self):
                assert in_force() == (120, 9, False, False)
    """
    ini = "kit = true\nkit_timeout = 2m\nkit_max_block = 5\nkit_strict = False"
    run(tmp_path, source, "--kit-max-block=7", "--kit-virtual-time", ini=ini).all_pass(5)


def test_backends_reach_functions_and_cases(tmp_path):
    source = """
        from asynctest_kit import AsyncTestCase

        async def test_function(kit_test, request):
            assert f"[{kit_test.backend}]" in request.node.name

        def test_plain(): ...

        class Case(AsyncTestCase):
            async def test(self): ...
    """
    result = run(tmp_path, source, "--kit", ini="kit_backends = asyncio, trio").all_pass(5)
    assert " ".join(result.outcomes) == (
        "function[asyncio] function[trio] plain Case::test[asyncio] Case::test[trio]"
    )


@pytest.mark.skipif(pytest.version_tuple[:2] < (9, 2), reason="a setting can have only one type")
def test_native_toml_values(tmp_path):
    toml = """
        [pytest]
        kit = true
        kit_timeout = 12.5
        kit_strict = false
        kit_backends = ["trio"]
    """
    source = """
        from asynctest_kit.core.running_test import current_test

        async def test_it():
            assert current_test().options[:3] == (12.5, ("trio",), False)
    """
    run(tmp_path, source, files={"pytest.toml": toml}).all_pass(1)


@pytest.mark.parametrize(
    ("flags", "ini", "message"),
    [
        (["--kit-timeout=soon"], "", "--kit-timeout: timeout='soon' is not a duration"),
        ([], "kit_loop_scope = world", "kit_loop_scope: loop_scope='world' must be"),
        (["--kit-check-leaks", "test_it.py"], "", "write --kit-check-leaks=true"),
    ],
)
def test_a_bad_value_is_a_usage_error(tmp_path, flags, ini, message):
    result = run(tmp_path, "", *flags, ini=ini)
    assert (result.status, message in result.output) == (4, True), result.output


WARNS = """
    from asynctest_kit import AsyncTestCase

    class Case(AsyncTestCase, strict="warn"):
        async def test(self):
            asyncio.create_task(crash())

    @pytest.mark.parametrize("number", range(4))
    async def test_function(number):
        asyncio.create_task(crash())
"""


@pytest.mark.parametrize(
    ("flags", "count"),
    [(["-k", "Case"], 1), (["--kit", "--kit-strict=warn", "-p", "xdist.plugin", "-n2"], 5)],
    ids=["cases alone", "xdist"],
)
def test_warnings_are_counted_at_the_end(tmp_path, flags, count):
    output = run(tmp_path, WARNS, *flags).all_pass(count).output
    assert "LostErrorWarning: A lost error in" in output
    assert output.count(f'only warnings, under strict="warn": {count}.') == 1, output
