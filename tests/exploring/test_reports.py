"""What a failure of an explored test says, and what its token does."""

import asyncio
import itertools
import random
import re
import textwrap
from fractions import Fraction

import anyio
import pytest
from tornado import gen

from asynctest_kit import AsyncTestCase, ScheduleWarning, cancellable, gen_test, tally
from asynctest_kit.schedules.schedule import Question
from asynctest_kit.schedules.search import shrink
from asynctest_kit.schedules.tokens import parse_token
from tests.exploring import races
from tests.exploring.support import choices_in, explored, token_in
from tests.inner import python, run


@pytest.mark.parametrize(
    ("program", "backend", "words"),
    [
        (races.connects_twice, "asyncio", r"sleep at races.py:\d+ \(from races.py:\d+\) took 9"),
        (
            races.answers_a_call_that_has_timed_out,
            "asyncio",
            r"the loop was busy for \d+ ms, so the end of the sleep at races.py:\d+ and the "
            r"timeout at races.py:\d+ came in one round",
        ),
        (races.keeps_a_slot_when_cancelled, "trio", r"query\(\) was cancelled .*races.py:\d+"),
        (races.drops_an_item_that_it_was_handed, "asyncio", "had ended, but before it could go"),
        (races.flushes_after_closing, "asyncio", "the timer at .* before the timer at .* same mom"),
        (
            races.pairs_answers_by_their_order,
            "asyncio",
            r"input on socket #2 \(first watched at races.py:\d+\) came before input on socket #1",
        ),
        (races.saves_jobs_out_of_order, "asyncio", r"on a thread at races.py:\d+ took 1 ms"),
    ],
)
def test_each_kind_of_choice_is_put_into_words(program, backend, words):
    report = explored(program, False, backend=backend, explore=200).report
    (choice,) = choices_in(report)
    assert re.search(words, choice), report


def test_trio_runs_a_batch_in_any_order():
    async def program():
        order = []

        async def add(number):
            order.append(number)

        await races.together((add, 1), (add, 2))
        assert order == [1, 2]

    explored(program, explore=50).check("pass")
    explored(program, backend="trio", explore=50).check("fail", "runs a batch in any order")


def test_the_report_has_the_error_and_the_last_steps(backend):
    report = explored(races.connects_twice, False, backend=backend, explore=200).report
    assert report.index("assert len(connections) == 1") < report.index("It is enough that")
    for task in "use", "use #2":
        assert re.search(rf"ms  {task} +waits at races.py:\d+: await pause", report), report
    assert "asynctest_kit" not in report


@pytest.mark.parametrize("timeout", [100, "none"])
def test_a_deadlock_does_not_wait_for_the_deadline(backend, timeout):
    options = {"backend": backend, "explore": 200, "timeout": timeout}
    result = explored(races.deadlocks_on_two_locks, False, **options)
    result.check("fail", "test is deadlocked", "async with inner")


def test_the_same_seed_finds_the_same_and_another_tries_others(backend):
    def token(**options):
        result = explored(races.connects_twice, False, backend=backend, explore=200, **options)
        return token_in(result.report)

    state = random.getstate()
    assert token() == token() != token(explore_seed=1)
    assert random.getstate() == state


def test_a_token_of_version_1_still_replays():
    explored(races.connects_twice, False, replay="v1.asyncio.d87f7.p.5247033.sd79:2:4.f9e").check(
        "fail", "took 9 ms in place of 3"
    )


def test_a_token_of_a_fixed_race_passes(backend):
    token = token_in(explored(races.connects_twice, False, backend=backend, explore=200).report)
    explored(races.connects_twice, True, backend=backend, replay=[token]).check("pass")


def test_a_token_that_no_longer_fits_says_so():
    token = token_in(explored(races.connects_twice, False, explore=200).report)
    with pytest.warns(ScheduleWarning, match="no longer fits the code of test: 1 of its 1"):
        explored(anyio.sleep, 0, replay=token).check("pass")


@pytest.mark.filterwarnings("error")
def test_a_classs_token_is_for_one_of_its_tests_and_backends():
    token = token_in(explored(races.connects_twice, False, explore=200).report)

    class Case(AsyncTestCase, replay=token, backends=["asyncio", "uvloop", "trio"]):
        async def test(self):  # the others run on real time, where the race might be lost
            await races.connects_twice(self.backend != "asyncio")

        async def test_other(self):
            pass

    run(Case).check("fail" + " pass" * 5)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda token: token[:-6], "cut short"),
        (lambda token: token.replace(":", ":1", 1), "edited"),
        (lambda token: "nonsense", "not the token of a schedule"),
        (lambda token: "v2" + token[2:], "version 2"),
    ],
)
def test_a_malformed_token_is_an_error(monkeypatch, spoil, message):
    token = token_in(explored(races.connects_twice, False, explore=200).report)
    assert parse_token(f' "{token}"\r\n', "x") == parse_token(f"ASYNC_TEST_SCHEDULE={token}", "x")
    explored(anyio.sleep, 0, replay=spoil(token)).check("error", "replay=", message)
    monkeypatch.setenv("ASYNC_TEST_SCHEDULE", spoil(token))
    explored(anyio.sleep, 0).check("error", "ASYNC_TEST_SCHEDULE=", message)


def test_the_variable_runs_one_schedule_of_its_own_test(monkeypatch):
    token = token_in(explored(races.connects_twice, False, explore=200).report)
    monkeypatch.setenv("ASYNC_TEST_SCHEDULE", token)
    runs = []

    class Case(AsyncTestCase, virtual_time=True):
        @gen_test(explore=200)
        async def test(self):
            runs.append(None)
            await races.connects_twice(False)

        async def test_other(self):
            await races.connects_twice(False)

    run(Case).check("fail pass", "In that schedule")
    assert (len(runs), tally.take()["other_token"]) == (1, 1)


def test_a_failure_that_does_not_repeat_still_fails():
    runs = itertools.count()

    async def program():
        await anyio.sleep(0.001)
        assert next(runs) != 3

    explored(program, explore=10).check("fail", "schedule 3 of 10", "did not repeat", "threads")


def test_a_test_that_can_pass_only_once_is_told_so():
    rows = []

    async def program():
        await anyio.sleep(0.001)
        rows.append(None)
        assert len(rows) == 1

    explored(program, explore=10).check("fail", "passed once", "afresh in set-up")


def test_random_numbers_repeat():
    async def program():
        assert random.random() < 0.9 or not started
        started.append(True)

    started = []
    found = explored(program, explore=200).check("fail", "depends on `random`")
    explored(program, replay=token_in(found.report)).check("fail")


PROJECT = """
    import asyncio
    from asynctest_kit import AsyncTestCase

    class Counter(AsyncTestCase):
        async def test_count(self):
            count = 0
            async def add(after):
                nonlocal count
                await asyncio.sleep(after)
                seen = count
                await asyncio.to_thread(int)
                count = seen + 1
            await asyncio.gather(add(0.001), add(0.01))
            self.assertEqual(count, 2)
"""


@pytest.mark.slow
def test_a_token_replays_under_any_runner_and_a_debugger(tmp_path):
    (tmp_path / "test_a.py").write_text(textwrap.dedent(PROJECT))
    found = python("-m", "kit.testing", "--explore", "200", "-j2", cwd=tmp_path).stdout
    (choice,) = choices_in(found)
    (tmp_path / "test_a.py").write_text("# moved down\n" + textwrap.dedent(PROJECT))
    for runner in "unittest", "kit.testing", "pytest", "pdb -c continue -m unittest":
        variables = {"ASYNC_TEST_SCHEDULE": token_in(found), "PYTHONHASHSEED": str(len(runner))}
        output = python("-m", *runner.split(), cwd=tmp_path, input="q\n", **variables).stdout
        assert "1 != 2" in output, output
        assert re.sub(r"py:(\d+)", lambda at: f"py:{int(at[1]) + 1}", choice) in output, output


@pytest.mark.parametrize("sleep", [gen.sleep, asyncio.sleep], ids=["tornado", "asyncio"])
@pytest.mark.parametrize("seconds", [0.01, Fraction(1, 100)])
def test_any_sleep_may_be_slow(sleep, seconds):
    async def program():
        quick = asyncio.ensure_future(sleep(seconds))
        await asyncio.sleep(0.03)
        assert quick.done()

    (choice,) = choices_in(explored(program, explore=200).report)
    assert re.search(r"the sleep.* took [\d.]+ ms in place of 10 ms", choice)


@pytest.mark.parametrize("seed", range(4))
def test_a_wait_after_a_long_loop_is_cancelled_too(backend, seed):
    async def program():
        held = []

        async def work():
            for _ in range(100):
                await anyio.sleep(1)
            held.append("slot")
            await anyio.sleep(1)
            await anyio.sleep(1)
            held.clear()

        await cancellable(work())
        assert not held

    explored(program, backend=backend, explore=200, explore_seed=seed).check("fail", "cancelled")


def test_a_stall_counts_its_repeats_and_names_the_timeout():
    async def program():
        async with asyncio.timeout(0.25):
            await asyncio.gather(*[asyncio.sleep(0.2) for _ in range(6)])

    (choice,) = choices_in(explored(program, explore=200).report)
    assert re.search(r"\(6 times\) and the timeout at", choice)


def test_the_steps_tell_of_a_cancellation_and_do_not_repeat():
    async def program():
        async def waiter():
            for _ in range(9):
                await asyncio.sleep(0)

        await asyncio.sleep(5000)
        await waiter()
        assert await cancellable(work(), "cancelled") is None

    async def work():
        await asyncio.sleep(1)

    report = explored(program, explore=200).report
    assert re.search(r" 5000000 ms  work +is cancelled in its wait", report), report
    assert report.count("await asyncio.sleep(0)") == 1


def test_a_choice_that_only_led_to_another_is_shrunk_away():
    first, second = (Question("n", "abc", number) for number in (0, 1))

    def still_fails(planned):  # the second attempt is made only if the first one fails
        met = planned if first in planned else {}
        return met if 6 in met.values() else None

    assert shrink({first: 5, second: 6}, still_fails) == {first: 6}


def test_a_stall_that_only_changed_the_count_of_another_is_shrunk_away():
    first, second, alone = (Question("b", "abc", number) for number in (0, 1, 3))
    failing = {first: 1, second: 1}, {alone: 1}
    assert shrink(failing[0], lambda planned: planned if planned in failing else None) == {alone: 1}


def test_a_timer_with_no_line_is_named_by_its_length():
    async def program():
        slow = asyncio.create_task(asyncio.sleep(0.25))
        await asyncio.sleep(0.2)
        await asyncio.sleep(0)
        assert not slow.done()

    report = explored(program, explore=200).report
    assert "and the end of the sleep of 250 ms came" in report, report


def test_a_failure_repeats_while_max_block_watches_the_steps_too():
    async def program():
        quick = asyncio.create_task(asyncio.sleep(0.01))
        await asyncio.sleep(0.03)
        assert quick.done()

    result = explored(program, explore=200, max_block=60, stretch_sleeps=False)
    result.check("fail", "It is enough that")
