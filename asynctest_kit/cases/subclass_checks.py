"""Check and prepare a subclass of AsyncTestCase as it is defined."""

import inspect
import sys
from typing import Any

from asynctest_kit import settings
from asynctest_kit.cases import backend_variants
from asynctest_kit.cases.testtools_mixin import FEATURES, TesttoolsMixin
from asynctest_kit.settings import Options

_HTTP_OPTIONS = ("transport", "raise_app_errors", "wait_for_app")


def _option_names(cls: Any) -> list[str]:
    return [name for name in Options._fields if cls._kit_http or name not in _HTTP_OPTIONS]


def take_options(cls: Any, keywords: dict[str, Any]) -> dict[str, Any]:
    """Store the options of `cls`, with those it inherits. Return the keywords for other bases."""
    own = {name: keywords.pop(name) for name in _option_names(cls) if name in keywords}
    cls._kit_own_keywords = settings.parse_options(own)
    cls._kit_keywords = {}
    for base in reversed(cls.__mro__):
        cls._kit_keywords.update(vars(base).get("_kit_own_keywords", {}))
    return keywords


def unknown_options(cls: Any, keywords: dict[str, Any]) -> TypeError | None:
    """Return the error for keywords that no base class took."""
    if not keywords:
        return None
    name, known = next(iter(keywords)), _option_names(cls)
    if name in _HTTP_OPTIONS:
        return TypeError(
            f"The option {name!r} needs AsyncHTTPTestCase as a base of {cls.__name__}."
        )
    advice = settings.spelling_advice(name, known)
    return TypeError(f"{cls.__name__} has the unknown option {name!r}. {advice}")


def check_test_options(cls: Any, own: dict[str, Any]) -> None:
    """Refuse the options from `gen_test` that can't apply to one test of `cls`."""
    if wrong := {name: own[name] for name in own if name not in _option_names(cls)}:
        raise unknown_options(cls, wrong) or AssertionError
    shared = settings.resolve(cls._kit_keywords)
    for name in ("virtual_time", "transport") if shared.loop_scope != "test" else ():
        if own.get(name, getattr(shared, name)) != getattr(shared, name):
            raise ValueError(
                f"gen_test can't change {name} under loop_scope={shared.loop_scope!r}, as the "
                "tests share their loop and server. Move this test to a class of its own."
            )


def prepare(cls: Any) -> None:
    """Refuse what could only pass by not running, and make the tests for each backend."""
    for name, instead in ("setUpClass", "asyncSetUpClass"), ("tearDownClass", "asyncTearDownClass"):
        if inspect.iscoroutinefunction(getattr(cls, name)):
            raise TypeError(
                f"{cls.__name__}.{name} is async, and unittest would never run it. "
                f'Name it {instead}, and add the class keyword loop_scope="class".'
            )
    _refuse_second_loop(cls)
    _fit_testtools(cls)
    if "django.test.testcases" in sys.modules:
        from asynctest_kit.cases import django_base

        django_base.fit(cls)
    options = settings.resolve(cls._kit_keywords)
    backend_variants.expand(cls, options.backends)
    if options.loop_scope != "test":
        from asynctest_kit.cases.class_scope import close_before_tear_down

        close_before_tear_down(cls)


def _refuse_second_loop(cls: type) -> None:
    theirs = getattr(sys.modules.get("unittest.async_case"), "IsolatedAsyncioTestCase", None)
    if theirs in cls.__mro__[: cls.__mro__.index(TesttoolsMixin)]:
        raise TypeError(
            f"IsolatedAsyncioTestCase comes first among the bases of {cls.__name__}, so tests "
            "would run on its loop, with no deadline. Put AsyncTestCase first."
        )


def _fit_testtools(cls: Any) -> None:
    theirs = getattr(sys.modules.get("testtools.testcase"), "TestCase", None)
    if theirs is None or not issubclass(cls, theirs):
        return
    if cls.__mro__.index(theirs) < cls.__mro__.index(TesttoolsMixin):
        raise TypeError(
            f"testtools.TestCase comes first among the bases of {cls.__name__}, so it would pass "
            "async tests without running them. Write (AsyncTestCase, testtools.TestCase)."
        )
    for name in FEATURES:
        if getattr(cls, name) is getattr(TesttoolsMixin, name):
            setattr(cls, name, getattr(super(TesttoolsMixin, cls), name))


def refuse_class_fixtures(cls: Any, base: Any) -> None:
    """Raise if `cls`, whose tests each have a loop, has async class fixtures."""
    for name in ("asyncSetUpClass", "asyncTearDownClass"):
        method = getattr(getattr(cls, name), "__func__", None)
        if method is not getattr(base, name).__func__ or hasattr(super(base, cls), name):
            raise TypeError(
                f"{cls.__name__}.{name} needs a loop that outlasts one test. "
                'Add the class keyword loop_scope="class".'
            )
