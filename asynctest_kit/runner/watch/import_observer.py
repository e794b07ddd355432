"""An import hook that sees each module just before it is imported."""

import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType


class ImportObserver:
    """A finder that lets the others do the work, and sees what they find."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """Return what the finders after this one give."""
        # Not those before it: one that wraps the others, as this does, would never return.
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
            if hasattr(finder, "find_spec") and (spec := finder.find_spec(name, path, target)):
                if spec.has_location and spec.origin:
                    self.found(name, spec.origin)
                return spec
        return None

    def found(self, name: str, file: str) -> None:
        """A module has been located, and is probably about to be imported."""
        raise NotImplementedError
