"""Reduce replicates to summaries, block by block."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxepi.errors import InputError, check_level, checked_number, recorded_warnings, warn
from jaxepi.runtime import hosts, memory
from jaxepi.simulation.ensemble import outcomes, quantiles
from jaxepi.simulation.ensemble.result import Ensemble
from jaxepi.simulation.trajectories.runs import Runs

OfRun = Callable[[Any], Any]
_MOST_HELD_BYTES = 2**28


def summary_of(runs: Runs, *options: Any) -> Ensemble:
    if runs.ok.ndim != 1:
        raise InputError("Only runs with one replicate axis can be summarized. Give `replicates`.")
    tally = Tally(len(runs.ok), *options, held=True)
    tally.add(range(len(runs.ok)), runs)
    return tally.ensemble(runs.warnings)


class Tally:
    """What is kept of the blocks seen so far."""

    def __init__(
        self,
        count: int,
        keep: OfRun | None,
        reduce: Mapping[str, OfRun] | None,
        major_size: float | None,
        level: float,
        *,
        whole: bool = False,
        held: bool = False,
    ) -> None:
        check_level(level)
        _check_functions(keep, reduce)
        if major_size is not None:
            checked_number("major_size", major_size)
        self.count, self.keep, self.reduce = count, keep, dict(reduce or {})
        self.major_size, self.level, self.whole, self.held = major_size, level, whole, held
        self.series: dict[str, quantiles.Held | quantiles.Binned] = {}
        self.by_run: dict[str, list[np.ndarray]] = {}
        self.ends: tuple[list[np.ndarray], ...] = ([], [])

    def add(self, rows: range, runs: Runs) -> None:
        kept = np.asarray(runs.ok) if self.keep is None else runs._passing("`keep`", self.keep)
        with jax.enable_x64(True):
            found = jax.device_get(outcomes.outcomes(runs, self.major_size))
        found = dict(replicate=np.array(rows)) | {n: found[n] for n in outcomes.NAMES if n in found}
        found |= {n: runs._for_each(f"`reduce[{n!r}]`", f) for n, f in self.reduce.items()}
        if not self.series:
            self._begin(runs, found)
        for name, values in found.items():
            self.by_run.setdefault(name, []).append(values[kept])
        for name, series in self.series.items():
            series.add(runs._totals(name), kept)
        for seen, ending in zip(self.ends, runs._path[2:], strict=True):
            seen.append(np.array(ending))

    def join_hosts(self) -> None:
        for parts in (*self.by_run.values(), *self.ends):
            parts[:] = [hosts.joined(np.concatenate(parts))]
        for series in self.series.values():
            series.join_hosts()

    def endings(self) -> tuple[np.ndarray, np.ndarray]:
        """Each replicate's status, and the time that it reached."""
        return np.concatenate(self.ends[0]), np.concatenate(self.ends[1])

    def ensemble(self, warnings: list[str]) -> Ensemble:
        by_run = {name: np.concatenate(self.by_run.pop(name)) for name in list(self.by_run)}
        failed = int(np.count_nonzero(self.endings()[0]))
        if not len(by_run["replicate"]):
            raise InputError(
                f"No run is left to summarize: of {self.count:,}, {failed:,} failed and the rest "
                "did not meet `keep`. Loosen it, or raise `replicates`."
            )
        shares = [(1 - self.level) / 2, 0.5, (1 + self.level) / 2]
        bands = {n: [*series.quantiles(shares), series.mean()] for n, series in self.series.items()}
        with recorded_warnings() as more:
            for name in self.reduce:
                if lost := np.count_nonzero(by_run[name] != by_run[name]):
                    warn(f"`reduce[{name!r}]` gave {lost:,} NaN, which its summary leaves out.")
        settings = dict(replicates=self.count, level=self.level, major_size=self.major_size)
        return Ensemble._of(self.empty, by_run, bands, failed, settings, [*warnings, *more])

    def _begin(self, runs: Runs, found: dict[str, np.ndarray]) -> None:
        self.empty = runs.select(np.zeros(0, int))
        names, times = (*runs.model.compartments, *runs.model.flows), len(runs.times)
        size = 8 * self.count * times * len(names)
        held = self.held or size <= _MOST_HELD_BYTES or 8 * self.count <= quantiles.BYTES_A_TIME
        for_bands = size * (not self.held) if held else quantiles.BYTES_A_TIME * times * len(names)
        a_run = 16 + sum(values[:1].nbytes for values in found.values())
        memory.check_fits(
            for_bands + 2 * a_run * self.count,
            f"The summaries of {self.count:,} runs at {times:,} times",
            "Ask for fewer replicates or output times, or let `reduce` give smaller arrays.",
        )
        for name in names:
            self.series[name] = (
                quantiles.Held(times) if held else quantiles.Binned(times, self.whole)
            )


def _check_functions(keep: Any, reduce: Any) -> None:
    if not (keep is None or callable(keep)):
        raise InputError("`keep` must be a function such as `lambda run: run['I'][10] > 0`.")
    if reduce is None:
        return
    named = isinstance(reduce, Mapping) and all(isinstance(name, str) for name in reduce)
    if not (named and all(map(callable, reduce.values()))):
        raise InputError(
            "`reduce` must map names to functions, as in dict(last=lambda run: run['I'][-1])."
        )
    if taken := [name for name in reduce if name in ("replicate", *outcomes.NAMES)]:
        raise InputError(f"{taken[0]!r} is a summary already. Choose another name in `reduce`.")
