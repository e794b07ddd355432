"""Tell which kind of web app an object is, without calling it or importing any framework."""

import functools
import inspect
import sys
from collections.abc import Iterator
from typing import Any, Literal, get_args
from weakref import WeakKeyDictionary

AppKind = Literal["asgi", "wsgi", "tornado", "aiohttp"]
KINDS: tuple[AppKind, ...] = get_args(AppKind)

_FRAMEWORK_TYPES: tuple[tuple[str, str, AppKind], ...] = (
    ("tornado.httputil", "HTTPServerConnectionDelegate", "tornado"),
    ("tornado.wsgi", "WSGIContainer", "tornado"),
    ("aiohttp.web_app", "Application", "aiohttp"),
    ("aiohttp.web_server", "Server", "aiohttp"),
    ("aiohttp.web_runner", "BaseRunner", "aiohttp"),
)
_ASYNCIO_ONLY = (
    ("falcon.asgi.app", "App", "A Falcon ASGI app"),
    ("django.core.handlers.asgi", "ASGIHandler", "A Django ASGI app"),
)
_INNER_NAMES = ("__wrapped__", "func", "app", "application", "_app", "wrapped", "inner")
_MAX_LAYERS = 100
_WERKZEUG_WRAPPER = "Request.application."
_ACCEPTED = (
    "Accepted kinds: an ASGI app (`async def app(scope, receive, send)`), a WSGI app "
    "(`def app(environ, start_response)`), a Tornado Application or an aiohttp Application. "
    "To say which it is, pass kind='asgi', 'wsgi', 'tornado' or 'aiohttp', or set `app_kind` "
    "on the test case."
)

_kind_of_class: WeakKeyDictionary[type, AppKind] = WeakKeyDictionary()


def detect_kind(app: object, kind: AppKind | None = None) -> AppKind:
    """Return `kind` if it is given, else the kind of `app`. Raise TypeError if it is no app."""
    if kind is not None:
        if kind not in KINDS:
            raise ValueError(f"kind={kind!r} must be one of {', '.join(map(repr, KINDS))}.")
        if callable(app) or _framework_kind(app) == kind:
            return kind
    elif found := _kind_of_class.get(type(app)) or _framework_kind(app):
        return found
    elif callable(app):
        for layer in _layers(app):
            verdict = _signature_kind(layer)
            if verdict == "neither":
                break
            if verdict != "either":
                if layer is app and _signature_is_in_class(app):
                    _kind_of_class[type(app)] = verdict
                return verdict
    raise TypeError(f"Cannot tell how to serve {app!r}.{_hint(app)} {_ACCEPTED}")


def why_asyncio_only(app: object, kind: AppKind) -> str | None:
    """Return the reason that `app` cannot run on trio, or None if none is known."""
    if kind == "tornado":
        return "A Tornado app needs asyncio"
    if kind == "aiohttp":
        return "An aiohttp app needs asyncio"
    if kind == "asgi":
        for layer in _layers(app):
            for module, name, description in _ASYNCIO_ONLY:
                if _is_instance(layer, module, name):
                    return f"{description} needs asyncio"
    return None


def _is_instance(app: object, module: str, name: str) -> bool:
    return isinstance(app, getattr(sys.modules.get(module), name, ()))


def _framework_kind(app: object) -> AppKind | None:
    for module, name, kind in _FRAMEWORK_TYPES:
        if _is_instance(app, module, name):
            return kind
    return None


def _signature_is_in_class(app: object) -> bool:
    own = getattr(app, "__dict__", ())
    return inspect.isfunction(type(app).__call__) and "__wrapped__" not in own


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
    # Werkzeug's @Request.application takes *args, and wraps a function of one argument.
    if inspect.isfunction(target) and target.__code__.co_qualname.startswith(_WERKZEUG_WRAPPER):
        return "wsgi"
    is_async = any(map(inspect.iscoroutinefunction, (target, type(target).__call__)))
    if is_async and inspect.isfunction(app) and app.__code__.co_argcount == 3:
        return "asgi"  # the usual bare app, without the cost of a signature
    try:
        # An adapter made with functools.wraps may be of another kind than what it wraps.
        signature = inspect.signature(app, follow_wrapped=False)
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
