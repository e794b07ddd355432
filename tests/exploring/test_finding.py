"""Races are found, shrunk and replayed, and code that is right raises no alarm."""

import pytest

from tests.exploring import races, sound
from tests.exploring.support import choices_in, explored, token_in


def on_their_backends(module):
    pairs = [(each, "asyncio") for each in module.ON_ASYNCIO + module.ON_ANY]
    pairs += [(each, "trio") for each in module.ON_ANY]
    return pytest.mark.parametrize(
        ("program", "backend"), pairs, ids=[f"{each.__name__}-{name}" for each, name in pairs]
    )


@on_their_backends(races)
def test_a_race_is_found_and_replays(program, backend):
    found = explored(program, False, backend=backend, explore=200)
    assert found.outcomes in (["fail"], ["error"]), found.report
    assert "passes in the usual order" in found.report
    assert "counts on timing" not in found.report
    assert 1 <= len(choices_in(found.report)) <= 2, found.report
    again = explored(program, False, backend=backend, replay=token_in(found.report))
    assert again.outcomes == found.outcomes
    assert len(choices_in(again.report)) == len(choices_in(found.report))
    assert "no longer fits" not in again.report


@pytest.mark.parametrize("count", [100, pytest.param(2000, marks=pytest.mark.slow)])
@on_their_backends(races)
def test_its_fixed_twin_passes(program, backend, count):
    explored(program, True, backend=backend, explore=count).check("pass")


@pytest.mark.parametrize("count", [25, pytest.param(300, marks=pytest.mark.slow)])
@on_their_backends(sound)
def test_sound_code_passes(program, backend, count):
    explored(program, backend=backend, explore=count).check("pass")
