"""`Framework`: the form in which the kit writes down what it knows of one web framework.

This module imports next to nothing, so that a framework's file is cheap to import.
"""

import functools
import inspect
import logging
import re
import sys
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any, Literal, NamedTuple, Protocol

from asynctest_kit.fallbacks import warn_once
from asynctest_kit.patches.replacing import replace

AppKind = Literal["asgi", "wsgi", "tornado", "aiohttp"]
Fate = Literal["unhandled", "answered", "detached"]


class Listener(Protocol):
    """A function that takes an exception which a framework has caught during a request."""

    def __call__(self, error: BaseException, fate: Fate = ...) -> None:
        """`fate` is "answered" if the app's own handler may take it: it counts only with a 500.

        It is "detached" if it comes from a task that no response waits for.
        """


class Framework(NamedTuple):
    """The facts about one web framework. Classes are named, so that none has to be imported."""

    package: str
    #: How a sentence about one of its apps begins, such as "A Tornado app".
    app_name: str = ""
    #: Returns the kind of one of its apps, where the signature would not tell.
    kind_of: Callable[[Any], AppKind | None] | None = None
    #: Its classes of ASGI app that run only on asyncio.
    asyncio_only: tuple[str, ...] = ()
    #: Subclasses of those that run on other loops too.
    not_asyncio_only: tuple[str, ...] = ()
    #: For a module's name, what to call with that module once the user has imported it. The call
    #: arranges for the listener to hear of each exception that the framework turns into a 500.
    error_hooks: Mapping[str, Callable[[Any, Listener], None]] = {}
    #: The names of the exceptions that it raises at a handler whose client has left.
    disconnect_errors: tuple[str, ...] = ()
    #: The modules in which it runs work after a response, within the app's call.
    background_modules: tuple[str, ...] = ()
    #: Imports and returns the `Engine` class of its own server. Its `AppKind` is then `package`.
    engine: Callable[[], Any] | None = None
    #: Returns the TLS options that one of its apps brings with it, or None.
    tls_of: Callable[[Any], Any] | None = None
    #: The oldest version that the engine supports.
    oldest: str = ""
    #: Returns what to do about an error from making or starting one of its apps, or "".
    advice: Callable[[BaseException], str] | None = None


def is_instance(thing: object, *classes: str) -> bool:
    """Like `isinstance`, for dotted names. A class that has not been imported has no instances."""
    for dotted in classes:
        module, _, name = dotted.rpartition(".")
        if isinstance(thing, getattr(sys.modules.get(module), name, ())):
            return True
    return False


def is_left_to_catch_all(error: BaseException, handled: Collection[type]) -> bool:
    """Tell whether `Exception` is the only class among `handled` that takes `error`."""
    return next((each for each in type(error).__mro__ if each in handled), None) is Exception


def before_each_call(cls: type, name: str, observe: Callable[..., None]) -> None:
    """Have `observe` see the arguments of each call of a method, for the rest of the process."""
    method = getattr(cls, name)

    @functools.wraps(method)
    def observed(*args: Any, **kwargs: Any) -> Any:
        try:
            observe(*args, **kwargs)
        except Exception as error:  # a new release has changed the call, and the app must go on
            package = cls.__module__.partition(".")[0]
            warn_once(
                f"{cls.__name__}.{name} is not as the kit knows it ({error!r})",
                f"an error that {package} catches may fail no test",
            )
        return method(*args, **kwargs)

    is_static = isinstance(inspect.getattr_static(cls, name), staticmethod)
    replace(cls, name, staticmethod(observed) if is_static else observed)


def hear_logged(logger: str, message: str, fate: Fate) -> Callable[[Any, Listener], None]:
    """Return an error hook for the exceptions that `logger` gets with a message of this pattern."""

    def hook(module: object, listener: Listener) -> None:
        def observe(record: logging.LogRecord) -> bool:
            error = record.exc_info[1] if isinstance(record.exc_info, tuple) else None
            if error is not None and re.match(message, str(record.msg)):
                listener(error, fate)
            return True

        logging.getLogger(logger).addFilter(observe)

    return hook


@functools.cache
def version_of(package: str) -> str:
    """Return the version of a package that has been imported, or "" if it has none."""
    if isinstance(own := getattr(sys.modules.get(package), "__dict__", {}).get("__version__"), str):
        return own
    import importlib.metadata

    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return ""


def is_older(package: str, version: str) -> bool:
    """Tell whether `package` is known to be older than `version`."""
    return [] < _numbers(version_of(package)) < _numbers(version)


def warn_if_older(package: str, oldest: str) -> None:
    """Warn if `package` is older than the kit supports. It may still work, so it is not refused."""
    if is_older(package, oldest):
        text = (
            f"{package} {version_of(package)} is too old for asynctest-kit, which needs {oldest} "
            f"or later. Run `pip install --upgrade {package}`."
        )
        warnings.warn(text, RuntimeWarning, stacklevel=2)


def _numbers(version: str) -> list[int]:
    return [int(number) for number in re.findall("[0-9]+", version)]
