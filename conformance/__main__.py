"""`python -m conformance [suite ...]`."""

import argparse
import sys

import conformance
from conformance import suite
from conformance.comparison import Comparison
from conformance.workspace import Broken, Workspace, has_namespaces


def _compare(name: str, reuse_original: bool, side: str) -> Comparison:
    workspace = Workspace(name, suite.load(name))
    print(f"\n== {workspace.suite.title} (logs in {workspace.folder})", flush=True)
    workspace.install()
    original = (reuse_original and workspace.last_run("original")) or workspace.run("original")
    comparison = Comparison(workspace.suite, original, workspace.run(side))
    comparison.retry(lambda tests: workspace.run(side, tests))
    return comparison


def main() -> int:
    """Compare the suites that the command line names, and return the exit status."""
    known = suite.names()
    parser = argparse.ArgumentParser("python -m conformance", description=conformance.__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(known)}; the default is all")
    parser.add_argument(
        "--reuse-original", action="store_true", help="keep the last run on the original helpers"
    )
    parser.add_argument(
        "--strict", action="store_true", help="under --kit, fail tests for their lost errors too"
    )
    arguments = parser.parse_args()
    side = "kit-strict" if arguments.strict else "kit"
    if unknown := [name for name in arguments.suites if name not in known]:
        parser.error(f"there is no suite {unknown[0]!r}; the suites are {', '.join(known)}")
    if not has_namespaces():
        print("Network namespaces are not available, so only NO_NETWORK=1 keeps the runs local.")
    summary, conforms = [], True
    for name in arguments.suites or known:
        try:
            comparison = _compare(name, arguments.reuse_original, side)
        except Broken as error:
            print(error)
            summary.append(f"{suite.load(name).title}: could not be run")
            conforms = False
        else:
            for paragraph in comparison.details():
                print(paragraph)
            summary.append(comparison.figures())
            conforms = conforms and not any(comparison.problems())
    print("", *summary, sep="\n")
    return 0 if conforms else 1


if __name__ == "__main__":
    sys.exit(main())
