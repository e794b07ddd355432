"""Under `explore`, the schedule chooses a flaky host's delays and faults."""

import functools
import uuid

import anyio
import httpx
import pytest
import requests

from asynctest_kit import AsyncTestCase, cancellable
from asynctest_kit.network import flaky
from asynctest_kit.schedules.schedule import Question, short_hash
from asynctest_kit.schedules.tokens import Token, hash_of_test
from examples.payment_retries import test_checkout
from tests.exploring.support import token_in
from tests.inner import run
from tests.network.clients import CLIENTS
from tests.network.support import App, outcome, passes
from tests.network.test_reaching import NOBODY

LOST = "* pay.test handled POST /charge, and its response was lost"


async def retrying(post):
    """Return the number of attempts that it took."""
    for attempt in 1, 2:
        try:
            await post()
            return attempt
        except (httpx.TransportError, requests.RequestException):
            await anyio.sleep(5)
    await post()
    return 3


def test_the_example_finds_the_double_charge():
    buggy = test_checkout.ExploredFaults.test_a_retry_without_a_key_charges_twice

    class Case(test_checkout.ExploredFaults):
        test_a_retry_with_a_key_charges_once = None

        async def test_a_retry_without_a_key_charges_twice(self):
            await buggy(self)

    report = run(Case).check("fail", "[500, 500] != [500]", "What the network did").report
    assert f"It is enough that:\n  {LOST}\n\n" in report


@pytest.mark.slow
@pytest.mark.parametrize("name", ["httpx", "requests"])
@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_a_failure_is_shrunk_and_replayed(backend, name):
    async def charges_once(self):
        pay = await self.network.serve("http://pay.test", App(), flaky=True)
        async with CLIENTS[name]("http://pay.test/charge", NOBODY) as post:
            await retrying(post)
        self.assertEqual(len(pay.requests), 1)

    report = outcome(backend, explore=100)(charges_once).check("fail", LOST).report
    token = token_in(report)
    for _ in range(3):
        outcome(backend, replay=token)(charges_once).check("fail", LOST)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_a_third_attempt_gets_through_and_other_hosts_are_left_alone(backend):
    attempts = []

    @passes(backend, explore=30)
    async def test(self):
        await self.network.serve("http://sound.test", App())
        await self.network.serve("http://a.test", App(), flaky=True)
        await self.network.serve("http://b.test", App(), flaky=True)
        async with httpx.AsyncClient(verify=NOBODY) as client:

            async def both():
                await client.get("http://a.test")
                await client.get("http://b.test")

            attempts.append(await retrying(both))
            await client.get("http://sound.test")

    assert set(attempts) == {1, 2, 3}


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_runs_with_several_clients_at_once_repeat_exactly(backend):
    def explore():
        runs = []

        @passes(backend, explore=20)
        async def test(self):
            pay = await self.network.serve("https://pay.test", App(), flaky=True)
            async with httpx.AsyncClient(verify=NOBODY) as client:
                async with anyio.create_task_group() as tasks:
                    for path in "abc":
                        post = functools.partial(client.post, f"https://pay.test/{path}")
                        tasks.start_soon(retrying, post)
            runs.append((self.clock.time(), *(each.path for each in pay.requests)))

        return runs

    first = explore()
    assert len(set(first)) > 5
    assert explore() == first


def test_only_the_usual_order_must_meet_the_faults_that_the_test_sets():
    async def calls(self):
        (await self.network.serve("http://pay.test", App())).fail("reset")
        async with CLIENTS["httpx"]("http://pay.test/", NOBODY) as post:
            await cancellable(retrying(post))

    passes(explore=20)(calls)

    @outcome(explore=20)
    async def never_calls(self):
        (await self.network.serve("http://pay.test", App())).fail("reset")

    never_calls.check("fail", "was never met", "in the usual order")


def test_outside_exploration_a_flaky_host_is_sound():
    @passes()
    async def test(self):
        await self.network.serve("http://pay.test", App(), flaky=True)
        async with CLIENTS["kit"]("http://pay.test/", None) as post:
            for _ in range(20):
                await post()


@pytest.mark.parametrize(
    ("site", "answer", "words", "seen"),
    [
        ("connect", 1, "pay.test refused a connection", "ConnectError 0 0"),
        ("POST /orders/*", 1, "reached pay.test 10 ms late", "200 1 0.01"),
        ("POST /orders/*", 2, "came 10 ms late", "200 1 0.01"),
        ("POST /orders/*", 3, "reached pay.test 300 ms late", "200 1 0.3"),
        ("POST /orders/*", 4, "came 300 ms late", "200 1 0.3"),
        ("POST /orders/*", 5, "was reset before", "ReadError 0 0"),
        ("POST /orders/*", 6, "its response was lost", "ReadError 1 0"),
        ("POST /orders/*", 7, "its response broke off", "RemoteProtocolError 1 0"),
        ("POST /orders/*", 8, "went silent", "ReadTimeout 0 5"),
    ],
)
def test_what_the_answers_in_a_stored_token_mean(site, answer, words, seen):
    choices = {Question("n", short_hash(f"pay.test {site}"), 0): answer}
    token = Token("asyncio", hash_of_test("test_it"), True, 0, choices)

    class Case(AsyncTestCase, replay=str(token)):
        async def test_it(self):
            pay = await self.network.serve("http://pay.test", App(), flaky=True)
            async with httpx.AsyncClient(verify=NOBODY) as client:
                try:
                    url = f"http://pay.test/orders/{uuid.uuid4()}?at=1"
                    result = (await client.post(url)).status_code
                except httpx.TransportError as error:
                    result = type(error).__name__
            found = f"{result} {len(pay.requests)} {round(self.clock.time(), 2):g}"
            self.assertEqual(found, "200 1 0")

    run(Case).check("fail", words, f"'{seen}' != ")
    assert len(flaky.ANSWERS) == 8
