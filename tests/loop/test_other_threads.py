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
    for _ in range(1000):
        thread = threading.Thread(target=descend, args=[20])
        thread.start()
        descend(20)
        thread.join()

worker = threading.Thread(target=work)
worker.start()
while worker.is_alive():
    debugger.is_paused()
    threads.states(threading.enumerate())
    stacks.thread_stack(worker.ident)
print(gc.isenabled())
"""


def test_looking_at_running_threads_neither_crashes_nor_deadlocks():
    assert python("-c", STRESS).stdout == "True\n"
