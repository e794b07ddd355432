"""The examples pass, and count the same, under every runner."""

import pytest

from tests.inner import python


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "summary"),
    [
        ("kit.testing examples", "Ran 19 tests"),
        ("unittest discover -s examples", "Ran 19 tests"),
        ("pytest -q -p no:cacheprovider examples", "19 passed"),
    ],
)
def test_the_examples_pass(command, summary):
    done = python("-m", *command.split(), ASYNC_TEST_TIMEOUT="30")
    assert done.returncode == 0, done.stdout
    assert summary in done.stdout
