"""The samples give the same outcomes and messages under the kit's runner, unittest and pytest."""

import functools
import re
import tempfile
import unittest
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from xml.etree import ElementTree

import pytest

from tests.cases.samples import hangs, healthy, lost, outcomes
from tests.inner import python

RUNNERS = ("kit", "unittest", "pytest")


def interpreter(module):
    """The flags for Python. What is healthy must be so under the strictest ones."""
    return ("-X", "dev", "-W", "error", "-m") if module is healthy else ("-m",)


def sample_tests():
    for module in (outcomes, healthy, lost, hangs):
        for suite in unittest.defaultTestLoader.loadTestsFromModule(module):
            for test in suite:
                name = test.id().removeprefix(module.__name__ + ".")
                expected = getattr(test, test._testMethodName).expected
                yield pytest.param(module, name, expected, id=name)


def from_unittest(module):
    output = python(*interpreter(module), "unittest", "-v", module.__name__).stdout
    own = re.escape(module.__name__)
    found = defaultdict(lambda: ["pass", ""])
    progress, *sections = output.split("=" * 70)
    for name, rest in re.findall(rf"^\S+ \({own}\.(\S+)\)(?:\n\S+)? \.\.\. (.*)", progress, re.M):
        found[name][0] = {"skip": "skip", "expe": "xfail"}.get(rest[:4], "pass")
    for section in sections:
        kind, name = re.search(rf"(\w+): \S+ \({own}\.(\S+)\)", section).groups()
        found[name] = [kind.lower(), found[name][1] + section]
    return dict(found)


def from_junit(*arguments):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "report.xml")
        output = python(*arguments, f"--junit-xml={path}").stdout
        if not path.exists():
            return defaultdict(lambda: ("no report", output))
        cases = ElementTree.parse(path).iter("testcase")
    found = defaultdict(lambda: ["pass", ""])
    for case in cases:
        entry = found[f"{case.get('classname').split('.')[-1]}.{case.get('name').split()[0]}"]
        for child in case:
            if child.tag == "skipped":
                expected = re.search("xfail|expected failure", str(child.attrib), re.I)
                entry[0] = "xfail" if expected else "skip"
            elif child.tag in ("failure", "error"):
                entry[:] = child.tag[:5].rstrip("u"), entry[1] + (child.text or "")
    return dict(found)


def results_under(runner, module):
    if runner == "unittest":
        return from_unittest(module)
    if runner == "kit":
        return from_junit(*interpreter(module), "kit.testing", module.__name__)
    return from_junit(
        *interpreter(module), "pytest", "-p", "no:cacheprovider", "--tb=short", module.__file__
    )


@functools.cache
def results(module):
    """A future for each runner. It keeps an error too, so that no run is repeated."""
    with ThreadPoolExecutor() as pool:  # most of their time is spent waiting for deadlines
        return {runner: pool.submit(results_under, runner, module) for runner in RUNNERS}


@pytest.mark.slow
@pytest.mark.xdist_group("samples")  # one worker runs them, once
@pytest.mark.parametrize(("module", "name", "expected"), list(sample_tests()))
@pytest.mark.parametrize("runner", RUNNERS)
def test_sample(runner, module, name, expected):
    outcome, report = results(module)[runner].result()[name]
    wanted, fragments, absent = expected
    if runner == "pytest":  # it doesn't tell failures from errors as unittest does
        outcome, wanted = outcome.replace("error", "fail"), wanted.replace("error", "fail")
    assert outcome == wanted, report
    for fragment in fragments:
        assert fragment in report
    for fragment in absent:
        assert fragment not in report
    assert not re.search(r'(File "|^)\S*asynctest_kit/(?!runner/|testing)', report, re.M), report
