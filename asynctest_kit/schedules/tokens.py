"""Tokens: a schedule as one word of text, which users keep in their tests.

This is a stored format, so every later release must read it. Version 1 has these fields, with
dots between them:

    v1 . backend . hash of the test's name . p or r . seed . choices . checksum

`p` marks a patient clock. A choice is `<kind><hash of site>:<number>:<answer>`, and underscores
join the choices.
"""

import re
from typing import NamedTuple

from asynctest_kit.schedules.schedule import Choices, Kind, Question, short_hash

_CHOICE = rf"([{''.join(Kind)}])([0-9a-f]{{3}}):(\d{{1,9}}):(\d{{1,9}})"
_VERSION_1 = r"v1\.(\w+)\.([0-9a-f]{5})\.([pr])\.(\d{1,20})\.([\w:]*)\.([0-9a-f]{3})"


class Token(NamedTuple):
    """All that it takes to run one test under one schedule again."""

    backend: str
    test_hash: str
    is_patient: bool
    seed: int
    choices: Choices

    def __str__(self) -> str:
        choices = (f"{kind}{site}:{n}:{answer}" for (kind, site, n), answer in self.choices.items())
        fields = self.backend, self.test_hash, "rp"[self.is_patient], self.seed, "_".join(choices)
        body = ".".join(map(str, ("v1", *fields)))
        return f"{body}.{short_hash(body)}"


def hash_of_test(name: str) -> str:
    """Return what a token holds of a test's name."""
    return short_hash(name, 5)


def parse_token(text: str, source: str) -> Token:
    """Read a token. `source` names it in the error."""
    word = text.strip().strip("\"'").removeprefix("ASYNC_TEST_SCHEDULE=")
    if (version := re.match(r"v(\d+)\.", word)) and version[1] != "1":
        raise ValueError(
            f"{source}={text!r} is a token of version {version[1]}, and this release of "
            "asynctest-kit reads version 1. Upgrade it, or explore the test again."
        )
    if fields := re.fullmatch(_VERSION_1, word, re.ASCII):
        backend, test_hash, patience, seed, listed, checksum = fields.groups()
        parts = [re.fullmatch(_CHOICE, each) for each in listed.split("_") if listed]
        if all(parts) and checksum == short_hash(word.rpartition(".")[0]):
            choices = {Question(m[1], m[2], int(m[3])): int(m[4]) for m in parts if m}
            return Token(backend, test_hash, patience == "p", int(seed), choices)
    raise ValueError(
        f"{source}={text!r} is not the token of a schedule: it is malformed, cut short or edited. "
        "Copy the whole word after ASYNC_TEST_SCHEDULE= from the report of the failure."
    )
