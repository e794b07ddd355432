"""Every change that the kit makes to Python or to another library, for the whole process.

The hooks that last for the process only listen, and do nothing between tests. To add a patch, list
it here and run `python -m tests.project.patches`, which writes docs/patches.md. A test fails for a
patch that is not listed.
"""

from typing import NamedTuple


class Patch(NamedTuple):
    """One entry of the list."""

    module: str
    what: str
    lasts: str
    why: str


PATCHES = (
    Patch(
        "deadlines/interrupt.py",
        "the handler of SIGURG, if it has none; `sys.settrace`, while an interrupt is being "
        "swallowed",
        "the process",
        "to break into a blocked call",
    ),
    Patch(
        "checks/error_hooks.py",
        "`threading.excepthook`, `warnings._warn_unawaited_coroutine`",
        "one strict test",
        "errors in threads, and forgotten awaits",
    ),
    Patch(
        "checks/error_hooks.py",
        "`sys.unraisablehook`; a filter and `error` on the loggers of asyncio, Tornado and trio; "
        "from Python 3.14, asyncio's `_log_on_exception`",
        "the process",
        "errors that are only logged",
    ),
    Patch(
        "checks/error_hooks.py",
        "`gc.freeze`",
        "the process",
        "to see a test's new objects before they are frozen",
    ),
    Patch(
        "checks/executor_futures.py",
        "`concurrent.futures.Future`: `__init__`, `set_exception`, `result`, `exception`, "
        "`cancel`, `add_done_callback`; from Python 3.15, `_get_snapshot`",
        "the process",
        "errors of jobs that nobody asks for",
    ),
    Patch(
        "introspection/executor_jobs.py",
        "`ThreadPoolExecutor.submit`",
        "the process",
        "jobs that have yet to start",
    ),
    Patch(
        "introspection/new_objects.py",
        "`gc.callbacks`; if the collector is off, its young objects move to the oldest generation",
        "one strict test",
        "failed futures that are still referenced",
    ),
    Patch(
        "checks/leaks.py",
        "`threading.Thread.start`, `socket.socket.__init__`, the depth of coroutine origins",
        "one test with `check_leaks`",
        "where each leak was made",
    ),
    Patch(
        "backends/trio/loop.py",
        "the handler of SIGINT, if it is Python's own",
        "one run of a trio loop",
        "Ctrl-C between steps",
    ),
    Patch(
        "exiting.py",
        "`threading._shutdown`",
        "the process, after a shared loop, a timeout or the runner",
        "to close session loops, and to limit the wait for stuck threads",
    ),
    Patch(
        "clocks/connections.py",
        "`socket.socket`: `listen`, `accept`, `send`, `sendall`, `sendmsg`, `recv`, `recv_into`",
        "a loop on virtual time",
        "traffic that holds the clock",
    ),
    Patch(
        "clocks/outside_work.py",
        "`subprocess.Popen.__init__`",
        "a loop on virtual time",
        "processes that hold the clock",
    ),
    Patch(
        "backends/trio/private_apis.py",
        "trio's `_nonblocking_helper`",
        "a trio loop on virtual time",
        "traffic that holds the clock",
    ),
    Patch(
        "clocks/process_time.py",
        "`time.monotonic`, `perf_counter`, their `_ns` forms and `sleep`, in place; the wall "
        "clock, through time-machine",
        'one test with `virtual_time="all"`',
        "clocks that libraries read",
    ),
    Patch(
        "backends/trio/private_apis.py",
        "trio's `_ALLOW_DETERMINISTIC_SCHEDULING`, `_r`, `sleep_until`, `run_sync_soon`",
        "one schedule",
        "batches, sleeps and results from threads",
    ),
    Patch("exploring/attempt.py", "the seed of `random`", "one exploration", "runs that repeat"),
    Patch(
        "logs/expect_log.py",
        "`logging.Logger.handle`",
        "one `ExpectLog` block",
        "records of child loggers",
    ),
    Patch(
        "logs/log_trap.py",
        "`logging.Handler.handle`",
        "one `LogTrapTestCase` test",
        "to hold records back",
    ),
    Patch(
        "network/hooks/sockets.py",
        "`getaddrinfo` and the other look-ups; `socket.socket`: `connect`, "
        "`connect_ex`, `sendto`, `sendmsg`",
        "one test that uses the network",
        "to reach hosts, and nothing outside",
    ),
    Patch(
        "network/hooks/loops.py",
        "asyncio's `getaddrinfo`; uvloop's `getaddrinfo`, `getnameinfo`, `create_connection`,"
        " `create_datagram_endpoint`, `create_server`",
        "one test that uses the network",
        "the same, for a loop's own calls",
    ),
    Patch(
        "network/hooks/c_ares.py",
        "`pycares.Channel`: `getaddrinfo` and the other queries",
        "one test that uses the network",
        "the same, for aiodns",
    ),
    Patch(
        "network/hooks/blocking.py",
        "the blocking calls of `socket.socket` (`sendall` too) and `ssl.SSLSocket`, and waits"
        " for threads and their jobs",
        "one test that uses the network",
        "to run the loop for a blocking client",
    ),
    Patch(
        "network/hooks/trust.py",
        "`ssl.SSLContext`: `wrap_bio`, `wrap_socket`",
        "one test that uses the network",
        "to trust the test CA for served names",
    ),
    Patch(
        "network/hooks/proxies.py",
        "the variables `no_proxy` and `NO_PROXY`; httpx's `_transport_for_url`",
        "one test that uses the network",
        "to keep proxies away",
    ),
    Patch(
        "frameworks/blacksheep.py",
        "BlackSheep's `handle_request_handler_exception`, `WebSocket.close`",
        "the process",
        "`app_error`",
    ),
    Patch(
        "apps/follow_ups.py",
        "Quart's `add_background_task`, Sanic's `add_task`, Falcon's `_schedule_callbacks`",
        "the process",
        "to wait for background work",
    ),
    Patch("frameworks/cherrypy.py", "CherryPy's `handle_error`", "the process", "`app_error`"),
    Patch(
        "frameworks/falcon.py",
        "Falcon's `_compose_error_response`, `_find_error_handler`, `_ws_cleanup_on_error`",
        "the process",
        "`app_error`",
    ),
    Patch("frameworks/flask.py", "Flask's `handle_user_exception`", "the process", "`app_error`"),
    Patch(
        "frameworks/litestar.py",
        "Litestar's `handle_request_exception`, `handle_websocket_exception`",
        "the process",
        "`app_error`",
    ),
    Patch(
        "frameworks/pyramid.py", "Pyramid's `invoke_exception_view`", "the process", "`app_error`"
    ),
    Patch("frameworks/quart.py", "Quart's `handle_user_exception`", "the process", "`app_error`"),
    Patch(
        "frameworks/sanic.py",
        "Sanic's `ErrorHandler`: `lookup`, `log`",
        "the process",
        "`app_error`",
    ),
    Patch(
        "frameworks/tornado_engine.py",
        "Tornado's `_execute`, `handle_request`; the name `time` in `tornado.httputil` and "
        "`tornado.web`",
        "the process",
        "`app_error`; to take no values from a mocked clock",
    ),
    Patch(
        "frameworks/aiohttp_engine.py",
        "the name `time` in `aiohttp.helpers`",
        "the process",
        "to take no values from a mocked clock",
    ),
    Patch(
        "servers/uvicorn_engine.py",
        "the name `time` in the module of uvicorn's HTTP protocol",
        "the process",
        "to take no values from a mocked clock",
    ),
    Patch(
        "servers/hypercorn_engine.py",
        "the name `time` in three modules of hypercorn",
        "the process",
        "to take no values from a mocked clock",
    ),
    Patch(
        "sockets/private_apis.py",
        "wsproto's `_process_close`",
        "the process",
        "the close code 1014",
    ),
    Patch(
        "frameworks/django/connections.py",
        "Django's `_connections`, `ALLOWED_HOSTS`; `__enter__` and `__exit__` of its "
        "transactions, cursors and query counters; each connection's `close`, `queries_log`, "
        "`force_debug_cursor`",
        "one test or class, if Django is imported",
        "to keep every thread in the test's transaction",
    ),
    Patch(
        "frameworks/django/threads.py",
        "asgiref's `single_thread_executor`, if a test has left it hung",
        "the process",
        "to let later tests use the ORM",
    ),
    Patch(
        "frameworks/django/databases.py",
        "Django's test environment and database settings; `ALLOWED_HOSTS`",
        "one run",
        "as `manage.py test` does",
    ),
    Patch(
        "runner/execute/django_run.py",
        "Django's `ensure_connection`; `sys.meta_path`",
        "one run",
        "to keep tests off the real database",
    ),
    Patch(
        "runner/execute/shutdown.py",
        "`os._exit`",
        "one run",
        "its status 0 would pass for a green run",
    ),
    Patch(
        "runner/execute/serial.py",
        "`faulthandler`, the warnings filter; with their flags, logging and the handler of SIGINT",
        "one run",
        "as unittest does, and to name a crash",
    ),
    Patch(
        "runner/core/streams.py",
        "`sys.stdout`, `sys.stderr` and their descriptors",
        "one run",
        "so that no test can lose the report",
    ),
    Patch(
        "runner/core/private_apis.py",
        "`sys.stdout`, `sys.stderr`",
        "one test, with `-b`",
        "to buffer output",
    ),
    Patch("runner/collect/discovery.py", "`sys.path`", "the process", "to import the tests"),
    Patch(
        "runner/reports/subunit_stream.py",
        "descriptor 1",
        "one run with `--subunit`",
        "to keep prints out of the stream",
    ),
    Patch(
        "runner/child_main.py", "the handlers of SIGINT and SIGBREAK", "a child process", "Ctrl-C"
    ),
    Patch(
        "runner/parallel/pool.py",
        "the handler of SIGINT",
        "one run with `-j`",
        "to stop the workers",
    ),
    Patch(
        "runner/parallel/worker.py",
        "descriptors 0 and 1; `faulthandler` on SIGVTALRM",
        "a worker",
        "its messages, and the stack of a wedged test",
    ),
    Patch(
        "runner/watch/watcher.py",
        "the handlers of SIGINT, SIGTERM and SIGHUP",
        "`--watch`",
        "to end a run that is under way",
    ),
    Patch(
        "runner/watch/watched_run.py",
        "`sys.meta_path`",
        "a watched run",
        "which files the tests import",
    ),
    Patch(
        "runner/watch/fork_server.py",
        "`sys.meta_path`",
        "`--watch`",
        "which imports can be kept warm",
    ),
    Patch(
        "compat/tornado/program.py",
        "`sys.argv`; with its flag, the handler of SIGINT",
        "one run",
        "Tornado's own options",
    ),
)
