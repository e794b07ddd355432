"""A report says when the test only gave its work too little time, and never says so of a race."""

import anyio
import pytest

from tests.exploring.races import pause, together
from tests.exploring.support import explored

NOTE = "counts on timing"


def report_of(program, backend):
    result = explored(program, backend=backend, explore=200)
    assert "It is enough that" in result.report, result.report
    return result.report


@pytest.mark.parametrize("tasks", [1, 2])
def test_a_tight_timeout(backend, tasks):
    async def work():
        with anyio.fail_after(0.05):
            await pause(20)

    report = report_of(lambda: together(*[(work,)] * tasks), backend)
    assert report.index(NOTE) < report.index("It is enough that")
    assert "the error is a timeout" in report


def test_a_sleep_in_place_of_a_wait(backend):
    async def program():
        async def work():
            await pause(20)
            done.append(True)

        done = []
        async with anyio.create_task_group() as group:
            group.start_soon(work)
            await anyio.sleep(0.03)
            assert done

    line = program.__code__.co_firstlineno + 8
    assert f"it sleeps at test_impatience.py:{line} and then checks" in report_of(program, backend)


def test_a_lost_wake_up_that_ends_in_a_timeout_is_a_race(backend):
    async def program():
        async def wait():
            await pause(2)
            waiters.append(event := anyio.Event())
            with anyio.fail_after(0.5):
                await event.wait()

        async def signal():
            await pause(10)
            for each in waiters:
                each.set()

        waiters = []
        await together((wait,), (signal,))

    assert NOTE not in report_of(program, backend)


def test_damage_that_lasts_is_a_race_though_the_test_sleeps(backend):
    async def program():
        async def add(after):
            await pause(after)
            seen = count[0]
            await pause(2)
            count[0] = seen + 1

        count = [0]
        async with anyio.create_task_group() as group:
            group.start_soon(add, 1)
            group.start_soon(add, 9)
            await anyio.sleep(5)
            assert count == [2]

    assert NOTE not in report_of(program, backend)


def test_a_short_sleep_in_the_code_under_test_is_its_race(backend):
    async def write(saved):
        await pause(20)
        saved.append(True)

    async def save(group, saved):
        group.start_soon(write, saved)
        await anyio.sleep(0.03)

    async def program():
        async with anyio.create_task_group() as group:
            await save(group, saved := [])
            assert saved

    assert NOTE not in report_of(program, backend)
