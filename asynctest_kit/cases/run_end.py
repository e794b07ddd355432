"""Have something done when a module's tests, or the whole run, come to an end.

unittest has no hook for the end of a run, apart from the result's `stopTestRun`. Where a runner
doesn't call that, the work is done as the process exits.
"""

import functools
import os
import sys
import unittest
import weakref
from collections.abc import Callable, Iterator
from typing import Any

from asynctest_kit import exiting, tally
from asynctest_kit.cases import private_apis
from asynctest_kit.introspection.code_origin import format_error
from asynctest_kit.patches.replacing import shadow

__unittest = True  # unittest leaves this module's frames out of tracebacks
__tracebackhide__ = True  # and so does pytest

_TITLE = "tearDownSession (a shared loop)"

_Work = Callable[[], None]
#: For each result, what is to be done when its run ends.
_due: dict[int, list[_Work]] = {}
# Weak, since a new result may get the id of one that was dropped without its `stopTestRun`.
_hooked: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


def after_module(result: Any, work: _Work) -> None:
    """Call `work` after the tests of the running test's module. An error in it fails the run."""
    if hasattr(result, "addfinalizer"):  # pytest's item
        result.getparent(sys.modules["pytest"].Module).addfinalizer(work)
    else:
        unittest.addModuleCleanup(work)
        after_run(result, work)  # for a test that is run without a suite


def after_run(result: Any, work: _Work) -> None:
    """Call `work` after the last test of the run. An error in it fails the run."""
    if hasattr(result, "addfinalizer"):
        result.session.addfinalizer(work)
        return
    result = getattr(result, "_kit_real_result", result)
    _hook_exit()
    if id(result) not in _hooked:
        _hook_result(result)
    if work not in (works := _due.setdefault(id(result), [])):
        works.append(work)


def _hook_result(result: Any) -> None:
    if (stop := getattr(result, "stopTestRun", None)) is None or not hasattr(result, "__dict__"):
        return

    def stop_test_run() -> None:
        undo()
        _hooked.pop(id(result), None)
        try:
            for error in _do(_due.pop(id(result), [])):
                stand_in = private_apis.stand_in_for_error(_TITLE)
                result.addError(stand_in, (type(error), error, error.__traceback__))
        finally:
            stop()

    undo = shadow(result, "stopTestRun", stop_test_run)
    _hooked[id(result)] = result


def _do(works: list[_Work]) -> Iterator[Exception]:
    while works:
        try:
            works.pop()()
        except Exception as error:
            yield error


def show_tally_after_run(result: Any) -> None:
    """Print the counts of `tally` at the end, if the runner has not taken them itself."""
    if not hasattr(result, "addfinalizer") and not getattr(result, "reports_tally", False):
        after_run(result, _show_tally)


def _show_tally() -> None:
    if lines := tally.describe(tally.take()):
        print("", *lines, sep="\n", file=sys.stderr)


@functools.cache
def _hook_exit() -> None:
    exiting.before_threads_are_joined(_work_at_exit)


def _work_at_exit() -> None:
    errors = [error for key in reversed(list(_due)) for error in _do(_due.pop(key))]
    for error in errors:
        print(f"ERROR: {_TITLE}\n{format_error(error)}", file=sys.stderr)
    if errors:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(1)  # the status has been chosen by now, and nothing else can change it


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_due.clear)
