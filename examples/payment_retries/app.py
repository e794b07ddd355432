"""A checkout that calls a payment service, and tries again when the network fails."""

import asyncio
import uuid

import aiohttp

CHARGES = "https://pay.test/charge"
ATTEMPTS = 3


async def charge(cents, headers=None):
    """This has a bug: the attempt that failed may have been charged."""
    async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=30)) as session:
        for attempt in range(1, ATTEMPTS + 1):
            try:
                async with session.post(CHARGES, json={"cents": cents}, headers=headers) as answer:
                    return await answer.json()
            except (aiohttp.ClientError, TimeoutError):
                if attempt == ATTEMPTS:
                    raise
                await asyncio.sleep(20 * attempt)


async def charge_once(cents):
    """With a key, the service knows a retry from a new charge."""
    return await charge(cents, {"Idempotency-Key": str(uuid.uuid4())})
