"""`ExpectLog` and `setup_with_context_manager`."""

import logging
import unittest
from contextlib import AbstractContextManager
from typing import TypeVar

from asynctest_kit.logs import expect_log

T = TypeVar("T")


class ExpectLog(expect_log.ExpectLog, logging.Filter):
    """A `with` block that must log a message that starts with a match for `regex`.

    Like Tornado's, it is a logging filter, and watches `logger` but not that logger's children.
    """

    def filter(self, record: logging.LogRecord) -> bool:
        """Count `record` if it is expected, and return whether the handlers should get it."""
        return not super()._takes(self.logger, record)

    def _takes(self, source: logging.Logger, record: logging.LogRecord) -> bool:
        return source is self.logger and not self.filter(record)


def setup_with_context_manager(testcase: unittest.TestCase, cm: AbstractContextManager[T]) -> T:
    """Enter `cm` now, and leave it in a cleanup of `testcase`."""
    return testcase.enterContext(cm)
