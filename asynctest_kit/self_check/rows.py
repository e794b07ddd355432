"""The outcome of one sample on one backend, as a child process tells it to the command."""

import enum
from typing import NamedTuple

#: What begins a child's message. Its other lines are whatever the tests printed.
MARK = "self-check: "


class Verdict(enum.StrEnum):
    """A cell of the table."""

    OK = "ok"
    NOT_FOR_BACKEND = "-"
    NOT_INSTALLED = "not installed"
    MISSED = "MISSED"
    FALSE_ALARM = "FALSE ALARM"
    WRONG_REPORT = "WRONG REPORT"
    HUNG = "HUNG"
    CRASHED = "CRASHED"

    @property
    def is_wrong(self) -> bool:
        """Whether the kit can't be trusted with this check here."""
        return self not in (Verdict.OK, Verdict.NOT_FOR_BACKEND, Verdict.NOT_INSTALLED)


class Row(NamedTuple):
    """The name of a check, its verdict, and the evidence for a verdict other than OK."""

    check: str
    verdict: Verdict
    detail: str = ""
