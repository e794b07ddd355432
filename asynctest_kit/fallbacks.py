"""Say, once in a process, what the kit can't do on this Python or this system.

The kit uses private names of Python. Where one is missing, the code that needs it does without,
and calls `warn_once`, so that a test is never checked less in silence.
"""

import warnings

_warned: set[str] = set()


class FallbackWarning(RuntimeWarning):
    """A mechanism is missing on this Python or this system. The text says which check is off."""


def warn_once(reason: str, effect: str) -> None:
    """Warn that `effect` holds because of `reason`. It never raises, as no test is at fault."""
    if effect in _warned:
        return
    _warned.add(effect)
    warning = FallbackWarning(
        f"asynctest-kit: {reason}, so {effect}. `python -m kit.testing --self-check` shows what "
        "works here."
    )
    try:
        warnings.warn_explicit(warning, FallbackWarning, "asynctest_kit", 0, __name__)
    except FallbackWarning:  # warnings are errors
        warnings.showwarning(warning, FallbackWarning, "asynctest_kit", 0)


def has_names(owner: object, title: str, names: str, effect: str) -> bool:
    """Tell whether `owner`, called `title`, has each of `names`. If not, warn of `effect`."""
    for name in names.split():
        if not hasattr(owner, name):
            warn_once(f"this Python has no {title}.{name}", effect)
            return False
    return True
