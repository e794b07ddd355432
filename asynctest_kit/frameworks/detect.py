"""Tell which kind of web app an object is, without calling it or importing any framework."""

import functools
import inspect
import unittest
import warnings
from collections.abc import Iterator
from typing import Any, Literal, get_args

from asynctest_kit.apps.framework import AppKind, is_instance, version_of, warn_if_older
from asynctest_kit.backends.portable import current_backend
from asynctest_kit.frameworks.known import (
    FRAMEWORKS,
    WITH_OWN_SERVER,
    failed_hooks,
    install_error_hooks,
)
from asynctest_kit.introspection.signatures import signature_of

KINDS: tuple[AppKind, ...] = get_args(AppKind)

_INNER_NAMES = ("__wrapped__", "func", "app", "application", "_app", "wrapped", "inner")
_MAX_LAYERS = 100
_ACCEPTED = (
    "Accepted kinds: an ASGI app (`async def app(scope, receive, send)`), a WSGI app "
    "(`def app(environ, start_response)`), a Tornado Application or an aiohttp Application. "
    "To say which it is, pass kind='asgi', 'wsgi', 'tornado' or 'aiohttp', or set `app_kind` "
    "on the test case."
)


class NeedsAsyncio(unittest.SkipTest, RuntimeError):
    """An error for an app that cannot run on this backend. It makes a test skip."""


def detect_kind(app: object, kind: AppKind | None = None) -> AppKind:
    """Return `kind` if it is given, else the kind of `app`. Raise TypeError if it is no app."""
    if kind is not None:
        if kind not in KINDS:
            raise ValueError(f"kind={kind!r} must be one of {', '.join(map(repr, KINDS))}.")
        if callable(app) or _framework_kind(app) == kind:
            return kind
    elif found := _framework_kind(app):
        return found
    elif callable(app):
        for layer in _layers(app):
            verdict = _signature_kind(layer)
            if verdict == "neither":
                break
            if verdict != "either":
                return verdict
    raise TypeError(f"Cannot tell how to serve {app!r}.{_hint(app)} {_ACCEPTED}")


def why_asyncio_only(app: object, kind: AppKind) -> str | None:
    """Return the reason that `app` runs only on asyncio, or None if none is known."""
    if kind in WITH_OWN_SERVER:
        return f"{WITH_OWN_SERVER[kind].app_name} needs asyncio"
    for layer in _layers(app) if kind == "asgi" else ():
        for framework in FRAMEWORKS:
            is_portable = is_instance(layer, *framework.not_asyncio_only)
            if is_instance(layer, *framework.asyncio_only) and not is_portable:
                return f"{framework.app_name} needs asyncio"
    return None


def check_app(app: object, kind: AppKind) -> None:
    """Get ready to run `app`. Warn if its framework is too old, or raise NeedsAsyncio."""
    backend = current_backend()
    if not backend.runs_asyncio_code and (reason := why_asyncio_only(app, kind)):
        raise NeedsAsyncio(f"{reason}, and this is the {backend.name} backend.")
    if kind in WITH_OWN_SERVER:
        warn_if_older(kind, WITH_OWN_SERVER[kind].oldest)
    install_error_hooks()
    for package in failed_hooks.keys() & _packages_of(app) if failed_hooks else ():
        text = (
            f"{package} {version_of(package)} is too old or too new for asynctest-kit to hear of "
            f"the exceptions that it catches ({failed_hooks[package]}). app_error and "
            "raise_app_errors will miss them. Upgrade it, or asynctest-kit."
        )
        warnings.warn(text, RuntimeWarning, stacklevel=1)


def _packages_of(app: object) -> set[str]:
    owners = (getattr(layer, "__self__", layer) for layer in _layers(app))
    return {cls.__module__.partition(".")[0] for each in owners for cls in type(each).__mro__}


def _framework_kind(app: object) -> AppKind | None:
    for framework in FRAMEWORKS:
        if framework.kind_of is not None and (kind := framework.kind_of(app)):
            return kind
    return None


def _layers(app: object) -> Iterator[Any]:
    """Yield `app`, then the callables that it wraps, outermost first."""
    found = [app]
    for layer in found:
        yield layer
        holder = getattr(layer, "__self__", layer)
        inner = [getattr(holder, name, None) for name in _INNER_NAMES]
        if isinstance(layer, functools.partial):
            inner += [*layer.args, *layer.keywords.values()]
        elif inspect.isfunction(layer):
            inner += _closure_values(layer)
        for candidate in inner:
            is_new = callable(candidate) and all(candidate is not seen for seen in found)
            if is_new and len(found) < _MAX_LAYERS:
                found.append(candidate)


def _closure_values(function: Any) -> Iterator[object]:
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # a variable that is not yet assigned
            continue


def _signature_kind(app: Any) -> Literal["asgi", "wsgi", "either", "neither"]:
    target = app
    while isinstance(target, functools.partial):
        target = target.func
    if _framework_kind(target) == "wsgi":
        return "wsgi"
    is_async = any(map(inspect.iscoroutinefunction, (target, type(target).__call__)))
    function, wanted = (app, 3) if inspect.isfunction(app) else (type(app).__call__, 4)
    if is_async and inspect.isfunction(function) and function.__code__.co_argcount == wanted:
        return "asgi"  # reading a signature would add a twentieth to a short test
    try:
        # An adapter made with functools.wraps may be of another kind than what it wraps.
        signature = signature_of(app, follow_wrapped=False)
    except (TypeError, ValueError):
        return "asgi" if is_async else "either"
    takes_two, takes_three = _accepts(signature, 2), _accepts(signature, 3)
    if is_async:
        return "asgi" if takes_three else "neither"
    if takes_two and takes_three:
        return "either" if _accepts(signature, 1) else "wsgi"
    return "wsgi" if takes_two else "asgi" if takes_three else "neither"


def _accepts(signature: inspect.Signature, count: int) -> bool:
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True


def _hint(app: object) -> str:
    if app is None:
        return " Is a `return` missing?"
    if inspect.isawaitable(app):
        return " It has to be awaited first."
    if isinstance(app, str):
        return " Import the app and pass the object itself."
    if inspect.isclass(app) or (inspect.isfunction(app) and not app.__code__.co_argcount):
        return " If it makes the app, call it."
    return ""
