"""The command-line runner, for any unittest suite.

A run is a pipeline: `options` -> `loading` -> `selection` -> `serial` or `parallel` -> `records`
-> the reports. A plain run imports only those steps; workers, the watcher and the file reports
are imported by the flag that asks for them, because start-up time is part of every run.
"""

from asynctest_kit.runner.program import main

__all__ = ["main"]
