"""What a file in suites/ declares."""

import importlib
import pkgutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from conformance import suites
from conformance.recording import Recorder


@dataclass(frozen=True)
class Suite:
    """A peer's test suite, and what the kit must achieve on it."""

    title: str
    #: For pip, each pinned with ==. The kit's own dependencies are added.
    requirements: Sequence[str]
    #: Each of the peer's modules, and the kit's module that takes its place. With none, it is a
    #: pytest suite, which runs with its own plugins and then with `--kit` added.
    swaps: Mapping[str, str]
    #: Runs the tests, in the suite's environment and after the swap.
    run: Callable[[Recorder], None]
    #: Fewer passes than this on the original helpers mean that the set-up is broken.
    fewest_passes: int
    #: The share of the original's passes that must pass on the kit.
    needed: float
    #: The pinned source distribution that holds the tests, and the paths to take from it.
    #: The tests run in the folder that these are unpacked into.
    sdist: str | None = None
    paths: Sequence[str] = ()
    #: Each test that is known to differ, and why. A name without [...] covers all parameters.
    differences: Mapping[str, str] = field(default_factory=dict)

    def reason_for(self, test: str) -> str | None:
        """Return why `test` differs on the kit, if it is listed."""
        return self.differences.get(test) or self.differences.get(test.partition("[")[0])


def names() -> list[str]:
    """Return the name of each suite."""
    return [module.name for module in pkgutil.iter_modules(suites.__path__)]


def load(name: str) -> Suite:
    """Return the suite of that name."""
    suite: Suite = importlib.import_module(f"{suites.__name__}.{name}").SUITE
    return suite
