import os
import signal
import sys

# A background job ignores Ctrl-C, and so would the processes to which the tests send it.
signal.signal(signal.SIGINT, signal.default_int_handler)

# The tests start hundreds of processes. Each would spend a second on compiling the kit, and on
# two plugins that it doesn't use.
sys.dont_write_bytecode = False
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
os.environ["PYTEST_ADDOPTS"] = "-p no:faker -p no:hypothesispytest"
