"""Run pytest on this folder, with a PostgreSQL and a Redis that exist only for the run.

Usage: python -m tests.stacks.services [pytest's arguments]
"""

import contextlib
import os
import pwd
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from asynctest_kit import get_unused_port

HOST = "127.0.0.1"
PATIENCE = 60


def find(program, package):
    """Return a program's path. Debian keeps PostgreSQL's off the search path."""
    debian = Path("/usr/lib/postgresql").glob(f"*/bin/{program}")
    newest = max(debian, key=lambda path: float(path.parts[-3]), default=None)
    if found := shutil.which(program) or newest:
        return Path(found).resolve()
    sys.exit(f"{program} was not found. Install it; on Debian, `apt-get install {package}`.")


def as_ordinary_user(folder):
    """Give the folder away if this is root, which PostgreSQL refuses. Return Popen's arguments."""
    if os.geteuid():
        return {}
    user = pwd.getpwnam("nobody")
    os.chown(folder, user.pw_uid, user.pw_gid)
    return {"user": user.pw_uid, "group": user.pw_gid, "extra_groups": []}


@contextlib.contextmanager
def serving(command, is_ready, stop_with, **popen):
    """Run a server in the block. Its own session keeps Ctrl-C from reaching it before the tests."""
    with tempfile.TemporaryFile("w+") as log:
        server = subprocess.Popen(command, stdout=log, stderr=log, start_new_session=True, **popen)
        try:
            give_up_at = time.monotonic() + PATIENCE
            while not is_ready():
                if server.poll() is not None or time.monotonic() > give_up_at:
                    log.seek(0)
                    sys.exit(f"{command[0]} did not start:\n{log.read()}")
                time.sleep(0.05)
            yield
        finally:
            server.send_signal(stop_with)
            try:
                server.wait(10)
            except subprocess.TimeoutExpired:
                os.killpg(server.pid, signal.SIGKILL)
                server.wait()


@contextlib.contextmanager
def postgresql(programs):
    with tempfile.TemporaryDirectory(prefix="kit-postgresql-") as folder:
        popen, port = {"cwd": folder, **as_ordinary_user(folder)}, str(get_unused_port())
        flags = ["--username=postgres", "--auth=trust", "--encoding=UTF8", "--no-locale", "-N"]
        made = subprocess.run([programs / "initdb", *flags, folder], capture_output=True, **popen)
        if made.returncode:
            sys.exit(f"initdb failed:\n{made.stderr.decode(errors='replace')}")
        ask = [programs / "pg_isready", "-q", "-h", HOST, "-p", port, "-U", "postgres"]
        # -F: no fsync. -k: no Unix socket.
        command = [programs / "postgres", "-D", folder, "-h", HOST, "-p", port, "-F", "-k", ""]
        with serving(command, lambda: not subprocess.call(ask), signal.SIGQUIT, **popen):
            yield port


@contextlib.contextmanager
def redis(program):
    port = get_unused_port()

    def answers():
        with contextlib.suppress(OSError), socket.create_connection((HOST, port), 1) as connection:
            connection.sendall(b"PING\r\n")
            return connection.recv(16).startswith(b"+PONG")

    with tempfile.TemporaryDirectory(prefix="kit-redis-") as folder:
        command = [program, "--bind", HOST, "--port", str(port), "--save", ""]
        with serving(command, answers, signal.SIGTERM, cwd=folder):
            yield str(port)


def main(arguments):
    programs = find("initdb", "postgresql").parent
    # Redis's programs are one file, which acts by the name that it is called by.
    redis_server = shutil.which("redis-server") or find("redis-server", "redis-server")
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    for name in [name for name in os.environ if name.startswith("PG")]:
        del os.environ[name]  # libpq would follow them to another server
    with postgresql(programs) as pg_port, redis(redis_server) as redis_port:
        os.environ.update(PGPORT=pg_port, REDIS_PORT=redis_port)
        names_tests = any(os.path.exists(each.partition("::")[0]) for each in arguments)
        tests = [] if names_tests else [Path(__file__).parent]
        # The project's addopts leave this folder out.
        command = [sys.executable, "-m", "pytest", "-o", "addopts=", *tests, *arguments]
        return subprocess.call(command)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
