"""A coverage plugin: trace the threads that `threading` doesn't know, such as the watchdog."""

import _thread
import sys
import threading


def coverage_init(registry, options):
    start = _thread.start_new_thread

    def start_traced(function, args, kwargs=None):
        def traced():
            sys.settrace(threading.gettrace())
            function(*args, **kwargs or {})

        return start(traced, ())

    _thread.start_new_thread = start_traced
