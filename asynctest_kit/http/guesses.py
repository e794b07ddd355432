"""Errors that name the kit's spelling for what other test clients call something else."""

from collections.abc import Collection, Mapping

_ARGUMENTS = {
    "allow_redirects": "follow_redirects",
    "environ_base": "extras",
    "environ_overrides": "extras",
    "form": "data",
    "mimetype": "content_type",
    "protocol": "scheme",
    "query": "params",
    "raise_request_exception": "raise_app_errors",
    "raise_server_exceptions": "raise_app_errors",
    "request_timeout": "timeout",
    "verify": "ssl_context",
}


def no_such_argument(owner: str, name: str, known: Collection[str]) -> TypeError:
    """Build the error for a keyword that `owner`, such as "A request", doesn't take."""
    import difflib

    close = [_ARGUMENTS[name]] if _ARGUMENTS.get(name) in known else []
    close = close or difflib.get_close_matches(name, known, 1)
    advice = f"Did you mean {close[0]}?" if close else f"It takes {', '.join(sorted(known))}."
    if name == "url":
        advice = "Give the path or URL without a keyword."
    return TypeError(f"{owner} has no argument {name!r}. {advice}")


def no_such_attribute(owner: object, name: str, instead: Mapping[str, str]) -> AttributeError:
    """Build the error for a missing attribute. `instead` has what to use for some names."""
    advice = f". Use {instead[name]}." if name in instead else ""
    return AttributeError(f"{type(owner).__name__!r} object has no attribute {name!r}{advice}")
