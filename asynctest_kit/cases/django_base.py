"""With one of Django's test cases as a second base, an `async def` test arrives wrapped by asgiref.

The wrapper would run it on a loop of its own, with no deadline. But only under that wrapper do the
ORM's calls come back to the thread that holds the test's connection and transaction.
"""

import unittest
from collections.abc import Callable
from typing import Any

from asynctest_kit.cases.private_apis import method_name
from asynctest_kit.deadlines.scopes import Deadline
from asynctest_kit.supervision.supervisor import Supervisor


def take_back(case: unittest.TestCase, wrapper: Any, test: Supervisor) -> Callable[[], object]:
    """Return the test itself or, if its database needs that, the wrapper with a deadline."""
    body: Callable[[], Any] = wrapper.awaitable
    is_plain_asyncio = test.driver.backend == "asyncio" and not test.options.virtual_time
    if not (is_plain_asyncio and getattr(case, "databases", None)):
        return body

    async def limited() -> object:
        with Deadline(test.timeout, method_name(case)):
            return await body()

    wrapper.awaitable = limited
    return wrapper  # type: ignore[no-any-return]
