"""The real clock, which neither virtual time nor a test's mocks can change."""

import functools
import time
from collections.abc import Callable

#: Real seconds. The partial keeps the real function from tools that freeze time by patching.
now: Callable[[], float] = functools.partial(time.monotonic)
