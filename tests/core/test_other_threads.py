import pytest

from tests.inner import python

# Collections and thread switches as often as possible, while threads come and go.
STRESS = """
import bdb, faulthandler, gc, sys, threading, types
from asynctest_kit.introspection import debugger, stacks, thread_states
from asynctest_kit.introspection.new_objects import NewObjects

faulthandler.dump_traceback_later(90, exit=True)
sys.setswitchinterval(1e-5)
gc.set_threshold(5)
census = NewObjects(lambda: [types.CoroutineType], [])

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
    "states": lambda: thread_states.states([worker]),
    "stack": lambda: stacks.thread_stack(worker.ident),
}[sys.argv[1]]
worker = threading.Thread(target=work)
worker.start()
while worker.is_alive():
    look()
print(gc.isenabled())
"""


@pytest.mark.slow
@pytest.mark.parametrize("look", ["debugger", "states", "stack"])
def test_looking_at_running_threads_neither_crashes_nor_deadlocks(look):
    assert python("-c", STRESS, look).stdout == "True\n"
