"""Time contenders side by side."""

import gc
import statistics
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

#: Does the work this many times.
Work = Callable[[int], None]


class Comparison(NamedTuple):
    """One piece of work. The kit must take at most `target` of the fastest of `peers`."""

    title: str
    repeats: int
    target: float | None
    kit: Work
    peers: dict[str, Work]
    #: Shown for scale: other tools, and the floor.
    others: dict[str, Work]
    #: What measures the work. CPU time leaves out a sleep, which is the same for all.
    clock: Callable[[], float] = time.perf_counter
    #: A block around each contender's turn, which is not timed.
    setting: Callable[[], AbstractContextManager[object]] = nullcontext


def ratio(ours: Sequence[float], theirs: Sequence[float]) -> float:
    """Return the median of the rounds' ratios, as the machine's speed changes between rounds."""
    return statistics.median(a / b for a, b in zip(ours, theirs, strict=True))


def _seconds_each(work: Work, comparison: Comparison) -> float:
    gc.collect()  # nobody pays for another's garbage
    with comparison.setting():
        began = comparison.clock()
        work(comparison.repeats)
        return (comparison.clock() - began) / comparison.repeats


def report(comparison: Comparison, rounds: int) -> None:
    """Run the contenders in alternating rounds, and print their medians and the kit's ratios."""
    contenders = {"asynctest-kit": comparison.kit, **comparison.peers, **comparison.others}
    samples: dict[str, list[float]] = {name: [] for name in contenders}
    for work in contenders.values():
        work(3)  # imports, and the kit's CA, are paid once in a process
    for number in range(rounds):
        for name in list(contenders)[:: -1 if number % 2 else 1]:
            samples[name].append(_seconds_each(contenders[name], comparison))
    medians = {name: statistics.median(times) for name, times in samples.items()}
    fastest_peer = min(comparison.peers, key=medians.__getitem__)
    print(f"\n{comparison.title}")
    for name, seconds in medians.items():
        line = f"  {name:<34}{seconds * 1000:9.4f} ms"
        share = ratio(samples["asynctest-kit"], samples[name])
        if name != "asynctest-kit":
            line += f"   kit / this = {share:.2f}"
        if name == fastest_peer and comparison.target is not None:
            met = share <= comparison.target
            line += f"   (target {comparison.target}: {'met' if met else 'MISSED'})"
        print(line, flush=True)
