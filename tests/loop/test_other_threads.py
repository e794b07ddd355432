import pytest

from tests.inner import python

# Collections and thread switches as often as possible, while threads come and go.
STRESS = """
import bdb, faulthandler, gc, sys, threading
from asynctest_kit.loop import debugger, stacks, threads
from asynctest_kit.loop.census import Census

faulthandler.dump_traceback_later(90, exit=True)
sys.setswitchinterval(1e-5)
gc.set_threshold(5)
census = Census([])

def descend(levels):
    return descend(levels - 1) if levels else [[]]

def work():
    for _ in range(5000):
        descend(20)
        thread = threading.Thread(target=int)
        thread.start()
        thread.join()

look = {
    "debugger": debugger.is_paused,
    "states": lambda: threads.states([worker]),
    "stack": lambda: stacks.thread_stack(worker.ident),
}[sys.argv[1]]
worker = threading.Thread(target=work)
worker.start()
while worker.is_alive():
    look()
print(gc.isenabled())
"""


@pytest.mark.parametrize("look", ["debugger", "states", "stack"])
def test_looking_at_running_threads_neither_crashes_nor_deadlocks(look):
    assert python("-c", STRESS, look).stdout == "True\n"
