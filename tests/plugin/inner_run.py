"""Run pytest on a small suite in a process of its own, and look at how each test went."""

import json
import os
import re
import textwrap
from collections import defaultdict

from tests.inner import ROOT, python

PRELUDE = """\
import asyncio
import contextlib
import contextvars
import pytest

events = []

def explode(message="boom"):
    raise ValueError(message)

async def crash(message="boom"):
    explode(message)

async def forever():
    await asyncio.Event().wait()

"""

RECORDER = """
import json, os

def pytest_runtest_logreport(report):
    if not os.environ["PYTEST_XDIST_WORKER"]:
        outcome = "xfailed" if hasattr(report, "wasxfail") and report.skipped else report.outcome
        with open(os.path.join(os.path.dirname(__file__), "reports.jsonl"), "a") as file:
            print(json.dumps([report.nodeid, report.when, outcome, report.longreprtext]), file=file)
"""

ASYNCIO = ("-p", "pytest_asyncio.plugin")
ANYIO = ("-p", "anyio.pytest_plugin")


class Run:
    """`outcomes` has "passed", or words such as "failed" and "failed teardown", for each test."""

    def __init__(self, done, reports):
        self.output, self.status = done.stdout, done.returncode
        self.outcomes, self.reports = {}, defaultdict(str)
        words = defaultdict(list)
        for test, when, outcome, text in reports:
            name = test.partition("::")[2].removeprefix("test_")
            if outcome != "passed":
                words[name].append(outcome if when == "call" else f"{outcome} {when}")
            self.outcomes[name] = ", ".join(words[name]) or "passed"
            self.reports[name] += text

    def all_pass(self, count):
        assert list(self.outcomes.values()) == ["passed"] * count, self.output
        assert self.status == 0, self.output
        return self

    def check(self, name, outcome, *fragments, absent=()):
        assert self.outcomes.get(name) == outcome, self.reports[name] or self.output
        for fragment in fragments:
            assert fragment in self.reports[name], self.reports[name]
        for fragment in absent:
            assert fragment not in self.reports[name], self.reports[name]
        assert "entries are hidden" not in self.reports[name].rpartition("above exception")[2]
        assert not re.search(r'(File "|^)\S*asynctest_kit/', self.reports[name], re.M)


def run(folder, source, *flags, ini="", files=(), input=None, **variables):
    """Only the kit's plugin, and those that `-p` names, are loaded."""
    texts = {"test_it.py": source, **dict(files)}
    for name, text in texts.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(PRELUDE * name.endswith(".py") + textwrap.dedent(text))
    (folder / "pytest.ini").write_text("[pytest]\n" + textwrap.dedent(ini))
    (folder / "recorder.py").write_text(RECORDER)
    (reports := folder / "reports.jsonl").write_text("")
    plugins = "-p", "asynctest_kit.pytest_plugin", "-p", "recorder", "-p", "no:cacheprovider"
    variables = {
        "ASYNC_TEST_TIMEOUT": "30",
        "PYTEST_XDIST_WORKER": "",
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
        "PYTHONPATH": os.pathsep.join([str(folder), str(ROOT)]),
        **variables,
    }
    done = python("-m", "pytest", *plugins, *flags, cwd=folder, input=input, **variables)
    return Run(done, map(json.loads, reports.read_text().splitlines()))
