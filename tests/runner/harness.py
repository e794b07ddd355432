"""A scratch project, and real processes of the runner in it."""

import os
import re
import signal
import subprocess
import sys
import textwrap
import threading
import time
from pathlib import Path
from xml.etree import ElementTree

import pytest

from asynctest_kit.runner import main

PATIENCE = 60
RUNNER = ("-m", "kit.testing")
_OUTSIDE_INFLUENCE = (
    "ASYNC_TEST_TIMEOUT",
    "FORCE_COLOR",
    "NO_COLOR",
    "PYTHONDONTWRITEBYTECODE",
    "PYTHONHASHSEED",
    "PYTHONUNBUFFERED",
    "PYTHONWARNINGS",
)
#: Starts every test module. `note` appends a line to a file that `Project.notes` reads.
PRELUDE = """\
import os, sys, time, unittest
def note(text):
    with open(os.environ["NOTES"], "a") as file:
        file.write(f"{text}\\n")
"""

EVERY_OUTCOME = """
    class T(unittest.TestCase):
        def test_pass(self): pass
        def test_fail(self): self.assertEqual(1, 2)
        def test_error(self): raise KeyError("boom")
        @unittest.skip("not today")
        def test_skip(self): pass
        @unittest.expectedFailure
        def test_xfail(self): self.fail()
        @unittest.expectedFailure
        def test_xpass(self): pass
        def test_subtests(self):
            for n in range(3):
                with self.subTest(n=n):
                    self.assertEqual(n, 1)

    class Broken(unittest.TestCase):
        @classmethod
        def setUpClass(cls): raise OSError("no database")
        def test_never(self): pass
"""


def until(condition, describe=lambda: ""):
    """Return the condition's value as soon as it is true."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, f"Waited in vain.\n{describe()}"
        time.sleep(0.01)
    return value


def is_alive(pid):
    try:
        os.kill(int(pid), 0)
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except ProcessLookupError:
        return False
    except FileNotFoundError:
        return not os.path.isdir("/proc")


def refusal_of(arguments, capsys):
    """Return what the runner says about wrong flags. They need no process of their own."""
    with pytest.raises(SystemExit) as ended:
        main(argv=["runner", *arguments])
    assert ended.value.code == 2
    return capsys.readouterr().err


def verdict(report):
    """Return the number of tests that ran, and the last line of the summary."""
    count, line = re.findall(r"^Ran (\d+) tests? in .*\n\n(.*)", report, re.MULTILINE)[-1]
    return int(count), line


def junit_outcomes(path):
    cases = ElementTree.parse(path).iter("testcase")
    return sorted((c.get("classname"), c.get("name"), [o.tag for o in c]) for c in cases)


class Project:
    def __init__(self, folder):
        self.root = folder / "project"
        self.root.mkdir()
        self._notes = folder / "notes"
        self._notes.touch()
        self.env = {k: v for k, v in os.environ.items() if k not in _OUTSIDE_INFLUENCE}
        self.env["NOTES"] = str(self._notes)
        self._started = []

    def write(self, name, text=""):
        path = self.root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(textwrap.dedent(text), encoding="utf-8")
        return path

    def tests(self, name, text):
        return self.write(name, PRELUDE + textwrap.dedent(text))

    def one_test(self, name, body="pass", head=""):
        """Write a module whose only test is T.test_it."""
        body = textwrap.indent(textwrap.dedent(body), " " * 8)
        return self.tests(
            name, f"{head}\nclass T(unittest.TestCase):\n    def test_it(self):\n{body}\n"
        )

    def notes(self):
        return self._notes.read_text().splitlines()

    def take_notes(self):
        notes = self.notes()
        self._notes.write_text("")
        return notes

    def run(self, *arguments, via=RUNNER, env=None, **options):
        options = {"text": True, "capture_output": True, "cwd": self.root} | options
        return subprocess.run(
            [sys.executable, *via, *arguments],
            env=self.env | (env or {}),
            stdin=None if "input" in options else subprocess.DEVNULL,
            timeout=PATIENCE,
            **options,
        )

    def start(self, *arguments, via=RUNNER, terminal=False):
        self._started.append(Running(self, [sys.executable, *via, *arguments], terminal))
        return self._started[-1]

    def close(self):
        for running in self._started:
            running.close()


class Running:
    """A process whose output, both streams together, can be waited for."""

    def __init__(self, project, command, terminal):
        if terminal:
            self._keys, stdin = os.openpty()
            screen, stdout = os.dup(self._keys), os.dup(stdin)
        else:
            (stdin, self._keys), (screen, stdout) = os.pipe(), os.pipe()
        self.process = subprocess.Popen(
            command,
            cwd=project.root,
            env=project.env | {"TERM": "xterm"},
            stdin=stdin,
            stdout=stdout,
            stderr=stdout,
            start_new_session=True,
        )
        os.close(stdin)
        os.close(stdout)
        self._bytes = b""
        self._seen = 0
        self._reader = threading.Thread(target=self._read, args=(screen,), daemon=True)
        self._reader.start()

    def _read(self, screen):
        try:
            while data := os.read(screen, 1 << 16):
                self._bytes += data
        except OSError:
            pass  # how a terminal says that it has ended
        os.close(screen)

    @property
    def output(self):
        return self._bytes.decode(errors="replace").replace("\r\n", "\n")

    def expect(self, text):
        """Return the new output up to and including the text."""
        until(lambda: text in self.output[self._seen :], lambda: self.output)
        start, self._seen = self._seen, self.output.index(text, self._seen) + len(text)
        return self.output[start : self._seen]

    def result(self):
        """Return the output of the watcher's next run."""
        return self.expect("Ctrl-C quits.")

    def type(self, text):
        os.write(self._keys, text.encode())

    def ctrl_c(self):
        os.killpg(self.process.pid, signal.SIGINT)

    def wait(self):
        until(lambda: self.process.poll() is not None, lambda: self.output)
        self._reader.join(PATIENCE)
        return self.process.returncode

    def close(self):
        if self.process.poll() is None:
            self.process.terminate()
            try:
                self.process.wait(10)
            finally:
                self.process.kill()
        os.close(self._keys)
