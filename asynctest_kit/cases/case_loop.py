"""The loop that a test case runs on: its own, or one that it shares with others."""

import asyncio
import contextlib
import functools
import sys
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, AbstractContextManager
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

from asynctest_kit import settings
from asynctest_kit.backends.asyncio.loop import AsyncioLoop
from asynctest_kit.backends.portable import backend_named
from asynctest_kit.cases import backend_variants, private_apis, run_end, subclass_checks, user_loops
from asynctest_kit.cases.testtools_mixin import TesttoolsMixin
from asynctest_kit.cases.unittest_phases import NotYet, in_task
from asynctest_kit.core.interfaces import Loop
from asynctest_kit.settings import Options
from asynctest_kit.supervision.callbacks import call_without_loop, require_function
from asynctest_kit.supervision.driver import Driver
from asynctest_kit.supervision.explaining import Advice
from asynctest_kit.supervision.io_loop import IOLoop
from asynctest_kit.supervision.opening import OpenLoop, asks_to_explore, open_test
from asynctest_kit.supervision.supervisor import Supervisor

if TYPE_CHECKING:
    from asynctest_kit.cases.class_scope import ClassScope
    from asynctest_kit.exploring.attempt import Attempt
    from asynctest_kit.supervision.shared_loop import SharedLoop

T = TypeVar("T")

__unittest = True  # unittest leaves this module's frames out of tracebacks
__tracebackhide__ = True  # and so does pytest


_NO_CLASS_LOOP = (
    "after its class's loops had closed, so it never ran. Add it with addAsyncClassCleanup, in "
    'asyncSetUpClass, under loop_scope="class".'
)


_ADVICE = Advice(
    lost_error=(
        "An error that nothing awaits or catches fails its test. If this one is meant to happen, "
        "put the code in `with self.expect_background_error(TheError):`. For warnings in place "
        'of failures, add the class keyword strict="warn".'
    ),
    timeout=(
        "If the test only needs more time, use @gen_test(timeout=30), the class keyword "
        "timeout=30, or ASYNC_TEST_TIMEOUT=30 in the environment."
    ),
)


class CaseLoop(TesttoolsMixin):
    """The part of `AsyncTestCase` that opens each test's loop, and runs async class fixtures."""

    #: The test's loop, from just before `setUp` until after the last cleanup.
    io_loop: IOLoop = NotYet()  # type: ignore[assignment]
    #: Makes the loop on the asyncio backend, as in IsolatedAsyncioTestCase.
    loop_factory: Callable[[], asyncio.AbstractEventLoop] | None = None

    _kit_keywords: ClassVar[dict[str, Any]] = {}
    _kit_http: ClassVar[bool] = False
    _kit_one_task: ClassVar[bool] = True
    _kit_scopes: ClassVar[dict[str, "ClassScope"]]
    _kit_active_scope: ClassVar["ClassScope | None"] = None
    _kit_scope: "ClassScope | None" = None
    #: Set on a copy of the case that runs under one schedule of an exploration.
    _kit_attempt: "Attempt | None" = None

    def _kit_backend(self, options: Options) -> str:
        return backend_variants.backend_in(private_apis.method_name(self)) or options.backends[0]

    def get_new_ioloop(self) -> Any:
        """Return the loop for this test. An override may return a plain asyncio loop.

        A new loop is closed after the test. One that exists already is left open.
        """
        options = settings.resolve(self._kit_keywords)
        return IOLoop(self._kit_new_loop(self._kit_backend(options), options))

    def _kit_new_loop(self, backend: str, options: Options) -> Loop:
        factory = vars(self).get("loop_factory") or type(self).loop_factory
        if factory is not None and backend == "asyncio":
            return AsyncioLoop(factory())
        if self._kit_attempt is not None:
            return self._kit_attempt.new_loop()
        return backend_named(backend).new_loop(bool(options.virtual_time))

    def _kit_choose_loop(self, backend: str, options: Options) -> OpenLoop:
        """Return the loop of `get_new_ioloop`, with what that gave as its handle."""
        if getattr(self.get_new_ioloop, "__func__", None) is CaseLoop.get_new_ioloop:
            return OpenLoop(self._kit_new_loop(backend, options))
        given, owned = user_loops.choose(type(self), self.get_new_ioloop)
        return OpenLoop(user_loops.as_loop(given, backend), owned, given)

    def _kit_open_loop(self, backend: str, options: Options) -> OpenLoop:
        return user_loops.checked(self._kit_choose_loop(backend, options), backend, options)

    def _kit_io_loop(self, given: object, driver: Driver) -> Any:
        """Return the value for `self.io_loop`."""
        io_loop = given if isinstance(given, IOLoop) else IOLoop(driver.loop)
        io_loop._driver = driver
        return io_loop

    def _kit_options(self) -> Options:
        """Return the options of this test: its class's, and those that `gen_test` gave it."""
        method = getattr(self, private_apis.method_name(self), None)
        if own := getattr(method, "kit_options", None):
            subclass_checks.check_test_options(type(self), own)
            vars(self)["_kit_keywords"] = {**type(self)._kit_keywords, **own}
        if self._kit_attempt is not None:
            vars(self)["_kit_keywords"] = {**self._kit_keywords, "virtual_time": "all"}
        return settings.resolve(self._kit_keywords)

    def _kit_exploring(self, result: object) -> AbstractContextManager[object]:
        """Return a block in which running this case explores it, if anything asks for that."""
        own = getattr(getattr(self, private_apis.method_name(self), None), "kit_options", {})
        options = settings.resolve({**self._kit_keywords, **own})
        if self._kit_attempt is not None or not asks_to_explore(options):
            return contextlib.nullcontext()
        from asynctest_kit.cases.explored_runs import exploring

        return exploring(self, result)

    def _kit_supervise(self) -> Supervisor:
        options = self._kit_options()
        backend = self._kit_backend(options)
        self._kit_stopped: list[Any] = []
        if options.loop_scope == "test":
            subclass_checks.refuse_class_fixtures(type(self), CaseLoop)
            open_loop = functools.partial(self._kit_open_loop, backend, options)
            test, opened = open_test(self.id(), options, open_loop, self._kit_one_task)
        else:
            self._kit_scope = self._kit_class_scope(backend)
            shared = self._kit_scope.loop
            opened, test = shared.opened, shared.open_test(self.id(), options)
        self.io_loop = self._kit_io_loop(opened.handle, test.driver)
        if "django.db" in sys.modules:
            from asynctest_kit.frameworks.django import share_connections

            test.undo_at_end.append(share_connections())
        if not private_apis.expects_failure(self):
            test.advice = _ADVICE
        if self._kit_attempt is not None:
            self._kit_attempt.watch(test)
        elif options.strict == "warn":
            run_end.show_tally_after_run(self._kit_result)
        if options.check_leaks:
            from asynctest_kit.cases.class_scope import hand_over_leaks

            test.hand_over_leaks = functools.partial(
                hand_over_leaks, type(self), self._kit_result, self.id()
            )
        return test

    def _kit_class_scope(self, backend: str) -> "ClassScope":
        from asynctest_kit.cases.class_scope import ClassScope, close_scopes

        cls = type(self)
        if not vars(cls).get("_kit_scopes"):
            cls._kit_scopes = {}
            cls.addClassCleanup(close_scopes, cls)
        if backend not in cls._kit_scopes:
            cls._kit_scopes[backend] = ClassScope(
                cls, self._kit_shared_loop(backend), self._kit_result
            )
        cls._kit_scopes[backend].activate()
        return cls._kit_scopes[backend]

    def _kit_shared_loop(self, backend: str) -> "SharedLoop":
        from asynctest_kit.supervision.shared_loop import SharedLoop
        from asynctest_kit.supervision.wide_loops import wide_loop

        cls = type(self)
        options = settings.resolve(cls._kit_keywords)
        open_loop = functools.partial(self._kit_open_loop, backend, options)
        if options.loop_scope == "class":
            return SharedLoop(open_loop(), options)
        # Classes that make their loops in different ways can't share one.
        maker = cls.loop_factory, cls.get_new_ioloop
        kind = backend if maker == (None, CaseLoop.get_new_ioloop) else (backend, maker)
        per_module = options.loop_scope == "module"
        at_end = run_end.after_module if per_module else run_end.after_run
        scope = cls.__module__ if per_module else "session"
        wide = wide_loop(
            scope, kind, options, open_loop, functools.partial(at_end, self._kit_result)
        )
        return wide.inner_scope(options)

    @classmethod
    async def asyncSetUpClass(cls) -> None:
        """Prepare the class, once for each backend. It needs a `loop_scope` of "class" or wider."""
        if inherited := getattr(super(), "asyncSetUpClass", None):
            await inherited()

    @classmethod
    async def asyncTearDownClass(cls) -> None:
        """Tidy up after the class's tests, in the task that ran `asyncSetUpClass`."""
        if inherited := getattr(super(), "asyncTearDownClass", None):
            await inherited()

    @classmethod
    def addClassCleanup(cls, function: Callable[..., object], /, *args: Any, **kwargs: Any) -> None:
        """Call `function` after `tearDownClass`. By then there is no loop, so it can't be async."""
        call = functools.partial(function, *args, **kwargs)
        super().addClassCleanup(call_without_loop, call, _NO_CLASS_LOOP)

    @classmethod
    def addAsyncClassCleanup(
        cls, func: Callable[..., object], /, *args: Any, **kwargs: Any
    ) -> None:
        """Call `func` after `asyncTearDownClass`, in the same task, and await what it returns."""
        require_function(func, "addAsyncClassCleanup()")
        cleanup = in_task(functools.partial(func, *args, **kwargs))
        cls._kit_current_scope().loop.cleanups.append(cleanup)

    @classmethod
    async def enterAsyncClassContext(cls, cm: AbstractAsyncContextManager[T]) -> T:
        """Enter `cm` in `asyncSetUpClass`, and leave it after `asyncTearDownClass`."""
        return await cls._kit_current_scope().loop.enter(cm)

    @classmethod
    def _kit_current_scope(cls) -> "ClassScope":
        if cls._kit_active_scope is None:
            raise RuntimeError('Call this from asyncSetUpClass, under loop_scope="class".')
        return cls._kit_active_scope
