"""Time our code beside a peer's, in one run.

A script defines its rows and calls `main(rows)`. Run it with row names to choose among them.
"""

import json
import os
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax

import jaxepi

Call = Callable[[], Any]


@dataclass(frozen=True)
class Timed:
    """A call, and how much of the row's work it does.

    Attributes:
        work: The share of the job that one call does, as for a slow peer timed on a sample. A
            function gives it from the call's result, as for effective draws.
    """

    call: Call
    work: float | Callable[[Any], float] = 1.0


@dataclass(frozen=True)
class Row:
    """One comparison. Each entry builds its call, so that a run pays only for what it times.

    Attributes:
        ours: Takes the size: 1, or 10 for ten times the job.
        check: Takes the name and the result of each call; asserts and describes its accuracy.
        once: Time each call once, as it was built, on two cores. For work that takes a minute.
    """

    ours: Callable[[int], Timed]
    peers: Mapping[str, Callable[[], Timed]] = field(default_factory=dict)
    check: Callable[[str, Any], str] = lambda name, result: ""
    repeats: int = 5
    once: bool = False


def _seconds(timed: Timed) -> tuple[float, float, Any]:
    """The time of one call, the time for a unit of work, and the result."""
    began = time.perf_counter()
    result = jax.block_until_ready(timed.call())
    spent = time.perf_counter() - began
    return spent, spent / (timed.work(result) if callable(timed.work) else timed.work), result


def _measure(row: Row, full: bool) -> dict[str, Any]:
    calls = dict(jaxepi=row.ours(1))
    if row.once:
        calls |= {name: build() for name, build in row.peers.items()}
        timed = {name: _seconds(call) for name, call in calls.items()}
        checks = {name: row.check(name, x[2]) for name, x in timed.items()}
        return dict(seconds={name: x[1] for name, x in timed.items()}, checks=checks)
    first, _, result = _seconds(calls["jaxepi"])
    found: dict[str, Any] = dict(compile=first - _seconds(calls["jaxepi"])[0])
    found["memory"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    found["checks"] = dict(jaxepi=row.check("jaxepi", result))
    for name, build in row.peers.items():
        calls[name] = build()
        found["checks"][name] = row.check(name, _seconds(calls[name])[2])
    # Taking turns spreads a noisy machine's slow spells over all of them.
    turns = [{name: _seconds(c)[1] for name, c in calls.items()} for _ in range(row.repeats)]
    found["seconds"] = {name: statistics.median(turn[name] for turn in turns) for name in calls}
    if full:
        larger = row.ours(10)
        found["tenfold"] = min(_seconds(larger)[0] for _ in range(2)) / _seconds(calls["jaxepi"])[0]
    return found


def _flags() -> list[str]:
    return [word for word in sys.argv[1:] if word.startswith("--")]


def _in_new_process(name: str, cores: int) -> dict[str, Any]:
    chosen = sorted(os.sched_getaffinity(0))[:cores]
    output = subprocess.check_output(
        [sys.executable, sys.argv[0], "--measure", name, *_flags()],
        preexec_fn=lambda: os.sched_setaffinity(0, chosen),
    )
    return json.loads(output.splitlines()[-1])


def main(rows: Mapping[str, Row]) -> None:
    """Print each row's ratios on two cores and on one.

    `--quick` leaves out the one-core run, and `--unfused` turns off XLA's private switch.
    """
    if sys.argv[1:2] == ["--measure"]:
        jaxepi.configure(cache=False, fuse="--unfused" not in sys.argv)
        print(json.dumps(_measure(rows[sys.argv[2]], full=len(os.sched_getaffinity(0)) > 1)))
        return
    for name in [word for word in sys.argv[1:] if word not in _flags()] or rows:
        two = _in_new_process(name, 2)
        once = rows[name].once
        one = None if once or "--quick" in sys.argv else _in_new_process(name, 1)["seconds"]
        print(
            f"{name}:"
            if once
            else f"{name}: compile {two['compile']:.1f} s, peak memory {two['memory']:.0f} MB, "
            f"ten times the size costs {two.get('tenfold', float('nan')):.1f}×"
        )
        for peer, seconds in two["seconds"].items():
            line = f"  {peer}: {seconds:.4g} s"
            if peer != "jaxepi":
                line += f", ratio {seconds / two['seconds']['jaxepi']:.2f}×"
                line += f", on one core {one[peer] / one['jaxepi']:.1f}×" if one else ""
            elif one:
                line += f", on one core {one[peer]:.4g} s, which is {one[peer] / seconds:.2f}×"
            print(f"{line}  {two['checks'][peer]}", flush=True)
