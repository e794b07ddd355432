import unittest
from typing import Annotated

from fastapi import Body, FastAPI, Header

from asynctest_kit import AsyncTestCase

from .app import charge, charge_once


def fake_payments(ledger):
    app, seen = FastAPI(), set()

    @app.post("/charge")
    async def take(
        cents: Annotated[int, Body(embed=True)],
        idempotency_key: Annotated[str | None, Header()] = None,
    ):
        if idempotency_key is None or idempotency_key not in seen:
            seen.add(idempotency_key)
            ledger.append(cents)
        return {"paid": cents}

    return app


class ChosenFaults(AsyncTestCase, virtual_time=True):
    async def test_it_retries_after_a_timeout_and_a_reset(self):
        pay = await self.network.serve("https://pay.test", fake_payments([]))
        pay.fail("hang")
        pay.fail("reset")
        self.assertEqual(await charge(500), {"paid": 500})
        self.assertEqual([each.json for each in pay.requests], [{"cents": 500}])
        self.assertGreaterEqual(self.clock.time(), 30 + 20 + 40)


class ExploredFaults(AsyncTestCase, explore=50):
    async def asyncSetUp(self):
        self.ledger = []
        await self.network.serve("https://pay.test", fake_payments(self.ledger), flaky=True)

    # Take this line out to see the report: "pay.test handled POST /charge, and its response was
    # lost", with a token that replays it.
    @unittest.expectedFailure
    async def test_a_retry_without_a_key_charges_twice(self):
        await charge(500)
        self.assertEqual(self.ledger, [500])

    async def test_a_retry_with_a_key_charges_once(self):
        await charge_once(500)
        self.assertEqual(self.ledger, [500])
