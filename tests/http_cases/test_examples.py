"""The examples pass, and count the same, under every runner."""

import pytest

from tests.inner import python


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "summary"),
    [
        ("kit.testing examples", "Ran 22 tests"),
        ("unittest discover -s examples", "Ran 22 tests"),
        ("pytest -q -p no:cacheprovider examples", "21 passed, 1 xfailed"),
    ],
)
def test_the_examples_pass(command, summary):
    done = python("-m", *command.split(), ASYNC_TEST_TIMEOUT="30")
    assert done.returncode == 0, done.stdout
    assert summary in done.stdout
