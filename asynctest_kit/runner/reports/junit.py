"""The JUnit XML report."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from time import perf_counter
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from asynctest_kit.runner.core.records import Entry, Listener, Record, Subject
from asynctest_kit.runner.reports.atomic import write_atomically

# Everything outside the Char production of XML 1.0. Not even a character reference may hold it.
_FORBIDDEN = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_TAGS = {"fail": "failure", "uxsuccess": "failure", "skip": "skipped", "xfail": "skipped"}
_FIXED_MESSAGES = {
    "uxsuccess": "unexpected success",
    "xfail": "expected failure",
    "interrupted": "interrupted",
}


class JUnitReport(Listener):
    """A report with a `testcase` for each test, and for each fixture that failed or skipped."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._records: list[Record] = []
        self._timestamp = datetime.now(UTC).isoformat(timespec="seconds")
        self._began = perf_counter()
        if os.path.isfile(path) and not path.startswith("/dev/"):
            # If this run crashes, the last one's report must not stand in for it.
            with suppress(OSError):
                os.unlink(os.path.realpath(path))

    def finished(self, record: Record, rerun: Sequence[str]) -> None:
        self._records.append(record)

    def write(self, interrupted: bool) -> None:
        """Write the file. A run that was cut short never gives a report that looks green."""
        records = self._records
        if interrupted and all(record.status != "interrupted" for record in records):
            records = [*records, Record(Subject.other("the test run"), [Entry("interrupted")])]
        cases = [_case(record) for record in records]
        counts = Counter(outcome.tag for case in cases for outcome in case)
        totals = {
            "tests": str(len(cases)),
            "failures": str(counts["failure"]),
            "errors": str(counts["error"]),
            "time": f"{perf_counter() - self._began:.3f}",
        }
        root = Element("testsuites", totals)
        details = {"name": "tests", "skipped": str(counts["skipped"]), "timestamp": self._timestamp}
        SubElement(root, "testsuite", details | totals).extend(cases)
        indent(root)
        content = tostring(root, encoding="utf-8", xml_declaration=True) + b"\n"
        if os.path.exists(self._path) and not os.path.isfile(self._path):
            with open(self._path, "wb") as device:  # such as /dev/stdout, which must stay in place
                device.write(content)
        else:
            write_atomically(self._path, content)


def _case(record: Record) -> Element:
    subject = record.subject
    if subject.owner:
        owner, name = subject.owner, subject.id.removeprefix(f"{subject.owner}.")
    elif subject.is_test:
        dotted = re.match(r"[^\[(]*", subject.id)
        owner = dotted[0].rpartition(".")[0] if dotted else ""
        name = subject.id.removeprefix(f"{owner}.")
    else:
        owner, name = subject.scope, subject.id.partition(" (")[0]
    case = Element(
        "testcase", classname=_legal(owner or name), name=_legal(name), time=f"{record.seconds:.3f}"
    )
    if record.entries:
        # Most readers show one outcome for a test case, so subtests share an element.
        outcome = SubElement(case, _TAGS.get(record.status, "error"), _cause(record))
        texts = (f"{entry.subtest}\n{entry.text}".lstrip("\n") for entry in record.entries)
        outcome.text = _legal("\n".join(texts))
    return case


def _cause(record: Record) -> dict[str, str]:
    """Return the outcome's `message` and `type`: those of the first failure, if there are more."""
    kinds = ("error", "fail") if record.status in ("error", "fail") else (record.status,)
    entry = next(entry for entry in record.entries if entry.kind in kinds)
    if entry.kind in _FIXED_MESSAGES:
        return {"message": _FIXED_MESSAGES[entry.kind]}
    message = {"message": _legal(entry.message or entry.text.partition("\n")[0])}
    return message | {"type": _legal(entry.error_type)} if entry.error_type else message


def _legal(text: str) -> str:
    return _FORBIDDEN.sub(lambda match: match[0].encode("unicode_escape").decode(), text)
