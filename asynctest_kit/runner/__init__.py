"""The command-line runner, for any unittest suite.

`program` reads the command line, and `session` does one run. A folder imports only those that
come before it here: core, collect, reports, execute, processes, parallel, watch. Workers, the
watcher and the file reports are imported by the flag that asks for them, to keep start-up short.
"""

from asynctest_kit.runner.program import main

__all__ = ["main"]
