"""testtools' matchers, details and fixtures, on the standard TestCase.

testtools is slow to import, so nothing here loads it until a test asks.
"""

import functools
import itertools
import weakref
from typing import TYPE_CHECKING, Any, TypeVar

from asynctest_kit.cases.unittest_phases import UnittestPhases
from asynctest_kit.core.errors import as_one
from asynctest_kit.core.running_test import RunningTest
from asynctest_kit.introspection.code_origin import add_note, user_location

if TYPE_CHECKING:
    from testtools.content import Content

F = TypeVar("F")

__unittest = True  # unittest leaves this module's frames out of tracebacks
__tracebackhide__ = True  # and so does pytest

#: With testtools.TestCase as a second base, its own versions of these are used.
FEATURES = ("assertThat", "expectThat", "addDetail", "getDetails", "useFixture")

_details: "weakref.WeakKeyDictionary[RunningTest, dict[str, Content]]" = weakref.WeakKeyDictionary()


class TesttoolsMixin(UnittestPhases):
    """The part of `AsyncTestCase` that comes from testtools."""

    def assertThat(
        self, matchee: Any, matcher: Any, message: str = "", verbose: bool = False
    ) -> None:
        """Fail now unless `matcher`, from testtools.matchers, matches `matchee`."""
        if (error := self._kit_mismatch(matchee, matcher, message, verbose)) is not None:
            raise error

    def expectThat(
        self, matchee: Any, matcher: Any, message: str = "", verbose: bool = False
    ) -> None:
        """Like `assertThat`, but the test goes on, and fails at the end of the phase."""
        if (error := self._kit_mismatch(matchee, matcher, message, verbose)) is not None:
            add_note(error, f"From expectThat() at {user_location() or 'a callback'}.")
            self._kit_test.lost.unmet.append(error)

    def _kit_mismatch(
        self, matchee: Any, matcher: Any, message: str, verbose: bool
    ) -> AssertionError | None:
        from testtools.matchers import Annotate, MismatchError  # type: ignore[attr-defined]

        matcher = Annotate.if_message(message, matcher)
        mismatch = matcher.match(matchee)
        if not mismatch:
            return None
        self._kit_gather(mismatch.get_details())
        return MismatchError(matchee, matcher, mismatch, verbose)

    def addDetail(self, name: str, content_object: "Content") -> None:
        """Attach a testtools Content, which is read and shown if the test fails."""
        if not hasattr(content_object, "iter_bytes"):
            raise TypeError(
                f"addDetail() takes a testtools Content, not {type(content_object).__name__}. "
                "For text, use testtools.content.text_content()."
            )
        details = self.getDetails()
        if name not in details:
            self._kit_test.test.notes.append((name, functools.partial(_text, details, name)))
        details[name] = content_object

    def getDetails(self) -> dict[str, "Content"]:
        """Return the details of this test by name."""
        return _details.setdefault(self._kit_test.test, {})

    def _kit_gather(self, details: dict[str, "Content"]) -> None:
        for name, content in details.items():
            names = itertools.chain([name], (f"{name}-{count}" for count in itertools.count(1)))
            self.addDetail(next(each for each in names if each not in self.getDetails()), content)

    def useFixture(self, fixture: F) -> F:
        """Set up a `fixtures.Fixture`, clean it up after the test, and show its details."""
        from testtools import MultipleExceptions

        used: Any = fixture
        try:
            used.setUp()
        except MultipleExceptions as several:
            # The fixture has cleaned up. Its last error is only a carrier for its details.
            *errors, carrier = (info[1] for info in several.args)
            if carrier.args and isinstance(carrier.args[0], dict):
                self._kit_gather(carrier.args[0])
            else:
                errors.append(carrier)
        else:
            self.addCleanup(self._kit_clean_up_fixture, used, set(self.getDetails()))
            self._kit_gather(used.getDetails())
            return fixture
        raise as_one(errors, "The fixture failed")

    def _kit_clean_up_fixture(self, fixture: Any, older: set[str]) -> None:
        from testtools.content import Content

        # A later error may want them, when the file behind one is gone.
        details = self.getDetails()
        try:
            for name in details.keys() - older:
                details[name] = Content(details[name].content_type, _read(details[name]).copy)
        finally:
            fixture.cleanUp()


def _read(content: "Content") -> list[bytes]:
    try:
        return list(content.iter_bytes())
    except (OSError, ValueError) as error:
        return [f"(can't be read: {error})".encode()]


def _text(details: dict[str, "Content"], name: str) -> str:
    kind, data = details[name].content_type, b"".join(_read(details[name]))
    if kind.type != "text" and kind.subtype != "json":
        return f"({len(data)} bytes of {kind.type}/{kind.subtype})"
    return data.decode(kind.parameters.get("charset", "utf-8"), "replace").rstrip()
