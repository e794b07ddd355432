"""A suite's folder under .conformance/: its environment, its tests, and its runs."""

import configparser
import contextlib
import functools
import json
import os
import shutil
import signal
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Sequence
from pathlib import Path

from conformance import recording
from conformance.recording import Outcome
from conformance.suite import Suite

ROOT = Path(__file__).resolve().parent.parent

_UNSHARE = ("unshare", "--map-root-user", "--net")
_RUN_SECONDS = 900
_INHERITED = ("PATH", "HOME", "TMPDIR", "LD_LIBRARY_PATH")
_FIXED = {
    "NO_NETWORK": "1",
    "ASYNC_TEST_TIMEOUT": "30",  # a busy machine must not fail a test
    "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
    "PYTHONHASHSEED": "0",  # parameters that come from a set keep their ids
    "LC_ALL": "C.UTF-8",
    # No test needs a public CA. Loading them all makes a handshake miss some tests' 0.1 s limit.
    "SSL_CERT_FILE": os.devnull,
}


class Broken(Exception):
    """A suite could not be installed or run, so there is nothing to compare."""


@functools.cache
def has_namespaces() -> bool:
    """Tell whether a run can have a network of its own, with nothing but loopback."""
    if shutil.which(_UNSHARE[0]) is None:
        return False
    return subprocess.run([*_UNSHARE, "true"], capture_output=True).returncode == 0


class Workspace:
    """Installs and runs the suite called `name`."""

    def __init__(self, name: str, suite: Suite) -> None:
        self.name = name
        self.suite = suite
        version = "{}.{}".format(*sys.version_info)
        self.folder = ROOT / ".conformance" / f"{name}-{version}"
        self._python = str(self.folder / "venv" / "bin" / "python")
        self._source = self.folder / "source"

    def install(self) -> None:
        """Make the environment and fetch the tests, unless that was done for the same pins."""
        metadata = configparser.ConfigParser()
        metadata.read(ROOT / "setup.cfg")
        needs = metadata["options"]["install_requires"].strip().splitlines()
        needs += self.suite.requirements
        wanted = repr((sys.version, str(ROOT), needs, self.suite.sdist, self.suite.paths))
        stamp = self.folder / "installed"
        if stamp.exists() and stamp.read_text() == wanted:
            return
        shutil.rmtree(self.folder, ignore_errors=True)
        self._source.mkdir(parents=True)
        _call(sys.executable, "-m", "venv", str(self.folder / "venv"))
        _call(self._python, "-m", "pip", "install", *needs)
        if self.suite.sdist is not None:
            self._unpack(self.suite.sdist)
        # With the whole checkout on the path, its tests/ and examples/ would hide the peer's.
        (self.folder / "path").mkdir()
        for package in ("asynctest_kit", "conformance"):
            (self.folder / "path" / package).symlink_to(ROOT / package)
        stamp.write_text(wanted)

    def _unpack(self, sdist: str) -> None:
        with tempfile.TemporaryDirectory(dir=self.folder) as scratch:
            as_source = ("--no-deps", "--no-binary", sdist.partition("==")[0])
            _call(self._python, "-m", "pip", "download", *as_source, "--dest", scratch, sdist)
            [download] = Path(scratch).iterdir()
            with tarfile.open(download) as archive:
                archive.extractall(scratch, filter="data")
            [top] = (each for each in Path(scratch).iterdir() if each.is_dir())
            for path in self.suite.paths:
                (self._source / path).parent.mkdir(parents=True, exist_ok=True)
                (top / path).rename(self._source / path)

    def last_run(self, side: str) -> dict[str, Outcome] | None:
        """Return the outcomes of the last full run on `side`, if there was one."""
        results = self.folder / f"{side}.jsonl"
        return recording.read(results) if results.exists() else None

    def run(self, side: str, only: Sequence[str] = ()) -> dict[str, Outcome]:
        """Run the suite, or `only` some of its tests, on one of `inside.main`'s sides."""
        stem = self.folder / (f"{side}-again" if only else side)
        partial, log, orders = map(stem.with_suffix, (".partial", ".log", ".json"))
        partial.write_text("")
        arguments = {"name": self.name, "side": side, "results": str(partial), "only": only}
        orders.write_text(json.dumps({**arguments, "in_namespace": has_namespaces()}))
        command = [self._python, "-m", "conformance.inside", str(orders)]
        environment = {name: os.environ[name] for name in _INHERITED if name in os.environ}
        with log.open("w") as output:
            process = subprocess.Popen(
                [*_UNSHARE, *command] if has_namespaces() else command,
                cwd=self._source,
                env={**environment, **_FIXED, "PYTHONPATH": str(self.folder / "path")},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        try:
            status = process.wait(_RUN_SECONDS)
        except subprocess.TimeoutExpired:
            raise Broken(f"The run on the {side} took over {_RUN_SECONDS} s. See {log}.") from None
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        if status:
            ending = "\n".join(log.read_text(errors="replace").splitlines()[-20:])
            raise Broken(f"The run on the {side} ended with status {status}. From {log}:\n{ending}")
        return recording.read(partial.replace(stem.with_suffix(".jsonl")))


def _call(*command: str) -> None:
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if done.returncode:
        raise Broken(f"`{' '.join(command)}` failed:\n{done.stdout}{done.stderr}")
