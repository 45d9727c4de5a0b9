"""Hidden infections that follow the renewal equation under a drifting Rt, for one series.

The unknowns are each day's log infections and log Rt in turn, and then the weekdays' contrasts.
With the infections themselves as unknowns the posterior is nearly normal, where in Rt alone it is
a thin curved sheet.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import ndimage, sparse

from jaxepi.inference.marginal.banded import Squares, mixture_of, top_of
from jaxepi.inference.problem.unknowns import Weekdays
from jaxepi.observation.noise import NegativeBinomial
from jaxepi.runtime.programs import compiled

_WEEKDAYS = Weekdays("weekday", 1.0)
_LOG_EFFECTS = np.log(
    [_WEEKDAYS.values(_WEEKDAYS.from_innovations(x))["weekday"] for x in np.eye(6)]
)
CONTRASTS = (_LOG_EFFECTS.T - _LOG_EFFECTS.mean(1)).copy()  # On `(weekday, contrast)`.
_SCALES = np.array([0.3 / 7**0.5, 0.5])  # Half-normal: a day's step, and 1 / sqrt(dispersion).
_FIRST_RT, _ANY_RT = 1.5, 8.0  # Of log Rt. The second only steadies it where there are no cases.
_SEED_GROWTH, _SEED_BEND = 0.5, 0.05  # Of the log infections before the equation can apply.
_LEAST_CHANCE = 0.005  # The sd of a day's log infections about the equation, however many.


class Reported(NamedTuple):
    """The known counts. Each covers the days `first` to `last`.

    Attributes:
        weekdays: From 0 to 6, or -1 for a count with no weekday effect.
        others: Other values that the counts may have, shape `(count, draw)`.
    """

    values: np.ndarray
    first: np.ndarray
    last: np.ndarray
    weekdays: np.ndarray
    others: np.ndarray | None = None


class Hidden(NamedTuple):
    """Draws on `(day, draw)`, up to the last count's day. `before` of the days precede day 0."""

    log_infections: np.ndarray
    log_rt: np.ndarray
    before: int
    weekday: np.ndarray
    dispersion: float
    converged: bool


@dataclass(frozen=True)
class Renewing:
    """`interval` and `delay` are daily probabilities. `chance` is the sd about the equation."""

    seen: Reported
    interval: np.ndarray
    delay: np.ndarray
    chance: Any = None

    @cached_property
    def before(self) -> int:
        return len(self.interval) + len(self.delay) - 1

    @cached_property
    def days(self) -> int:
        return self.before + int(self.seen.last[-1]) + 1

    @cached_property
    def border(self) -> int:
        return 6 * bool((self.seen.weekdays >= 0).any())

    @cached_property
    def sources(self) -> Any:
        """From the infections to the infectiousness on each day that has a whole past."""
        return _lagged(self.interval, self.days)[len(self.interval) :]

    @cached_property
    def reports(self) -> Any:
        """From the infections to each count, before the weekdays."""
        lengths = self.seen.last - self.seen.first + 1
        days = np.concatenate(list(map(np.arange, self.seen.first, self.seen.last + 1)))
        entries = np.ones(len(days)), days + self.before, np.append(0, lengths.cumsum())
        sums = sparse.csr_array(entries, (len(lengths), self.days))
        return sums @ _lagged(self.delay, self.days)

    @cached_property
    def _effects(self) -> Any:
        weekdays = self.seen.weekdays
        dense = (CONTRASTS[weekdays] * (weekdays >= 0)[:, None])[:, : self.border]
        return sparse.csr_array(dense) @ self._picks[2]

    @cached_property
    def _picks(self) -> tuple[Any, Any, Any]:
        every = sparse.eye_array(2 * self.days + self.border, format="csr")
        return every[0 : 2 * self.days : 2], every[1 : 2 * self.days : 2], every[2 * self.days :]

    @cached_property
    def _priors(self) -> tuple[Any, Any]:
        """The walk's steps, and the other terms that are linear."""
        x, r, contrasts = self._picks
        growth = (x[1:] - x[:-1])[: len(self.interval) + 1]
        seeds = [growth[:1] / _SEED_GROWTH, (growth[1:] - growth[:-1]) / _SEED_BEND]
        others = [r[:1] / _FIRST_RT, r / _ANY_RT, contrasts / _WEEKDAYS.sd]
        return r[1:] - r[:-1], sparse.vstack(seeds + others, "csr")

    def means(self, position: np.ndarray, size: float) -> tuple[np.ndarray, np.ndarray, Any]:
        """Of the counts; their sds; and the slopes of the means over those sds."""
        infections = np.exp(self._picks[0] @ position)
        plain = self.reports @ infections
        means = plain * np.exp(self._effects @ position)
        sds = np.sqrt(means + means**2 / size)

        def slopes() -> Any:
            shares = self._shares(self.reports, infections, plain) + self._effects
            return _scaled(shares, means / sds)

        return means, sds, slopes

    def __call__(self, position: np.ndarray, spreads: np.ndarray) -> Squares:
        (x, r, _), (steps, others), skip = self._picks, self._priors, len(self.interval)
        (step, scatter), infections = np.exp(spreads), np.exp(x @ position)
        means, sds, slopes = self.means(position, scatter**-2)
        force = self.sources @ infections
        strays = ((x @ position - r @ position)[skip:] - np.log(force)) / self.chance
        misses = np.concatenate([strays, steps @ position / step, others @ position])
        loss = misses @ misses / 2 + steps.shape[0] * spreads[0]
        loss += np.sum((np.exp(spreads) / _SCALES) ** 2 / 2 - spreads)

        def linear() -> tuple[np.ndarray, Any]:
            renewal = self._new - self._shares(self.sources, infections, force)
            rows = [slopes(), _scaled(renewal, 1 / self.chance), steps / step, others]
            return np.append((means - self.seen.values) / sds, misses), sparse.vstack(rows, "csr")

        return Squares(loss - _log_likelihood(self.seen.values, means, scatter**-2), linear)

    @cached_property
    def _new(self) -> Any:
        return (self._picks[0] - self._picks[1])[len(self.interval) :]

    def _shares(self, matrix: Any, infections: np.ndarray, sums: np.ndarray) -> Any:
        """The slopes of `log(matrix @ infections)` in a position."""
        data = matrix.data * infections[matrix.indices] / np.repeat(sums, np.diff(matrix.indptr))
        shape = len(sums), 2 * self.days + self.border
        return sparse.csr_array((data, 2 * matrix.indices, matrix.indptr), shape)

    def with_chance(self, position: np.ndarray) -> "Renewing":
        """A day's infections scatter about the equation as Poisson counts do."""
        infections = np.exp(self._picks[0] @ position)[len(self.interval) :]
        return replace(self, chance=np.sqrt(1 / (infections + 1) + _LEAST_CHANCE**2))

    def guess(self) -> np.ndarray:
        seen, position = self.seen, np.zeros(2 * self.days + self.border)
        middles = (
            (seen.first + seen.last) / 2 + self.before - self.delay @ np.arange(len(self.delay))
        )
        daily = np.interp(np.arange(self.days), middles, seen.values / (seen.last - seen.first + 1))
        logs = np.log(ndimage.gaussian_filter1d(daily, 5, mode="nearest") + 0.1)
        rt = logs[len(self.interval) :] - np.log(self.sources @ np.exp(logs))
        position[: 2 * self.days] = np.column_stack(
            [logs, np.pad(rt, (len(self.interval), 0), "edge")]
        ).ravel()
        return position


def hidden_draws(model: Renewing, count: int, random: np.random.Generator) -> Hidden:
    position, spreads, seen = model.guess(), np.log([0.03, 0.3]), model.seen
    for _ in range(2):
        model = model.with_chance(position)
        position = (first := top_of(model, position, spreads, model.border)).position
    tops, weights = mixture_of(model, first, model.border)
    parts = []
    for top, share in zip(
        tops, np.diff(np.round(count * weights.cumsum()), prepend=0), strict=True
    ):
        if not (share := int(share)):
            continue
        normals = random.normal(size=(len(position), -(-share // 2)))
        draws = top.normal.draws(normals)
        draws = np.hstack([draws, -draws])[:, :share]
        if seen.others is not None:  # The mode moves in proportion to a change in the counts.
            _, sds, slopes = model.means(top.position, np.exp(-2 * top.spreads[1]))
            changes = random.choice(seen.others, share, axis=1) - seen.values[:, None]
            draws += top.normal.solve(slopes().T @ (changes / sds[:, None]))
        parts.append(top.position[:, None] + draws)
    days, contrasts = np.split(np.hstack(parts), [2 * model.days])
    effects = np.exp(CONTRASTS[:, : model.border] @ contrasts)
    level, weekday = effects.mean(0), np.median(effects / effects.mean(0), 1)
    dispersion = np.exp(-2 * weights @ [top.spreads[1] for top in tops])
    converged = weights @ [top.converged for top in tops] > 0.9
    return Hidden(
        days[::2] + np.log(level), days[1::2], model.before, weekday, dispersion, converged
    )


def _lagged(lags: np.ndarray, days: int) -> Any:
    used = np.flatnonzero(lags)
    return sparse.diags_array(lags[used], offsets=-used, shape=(days, days), format="csr")


def _scaled(matrix: Any, factors: np.ndarray) -> Any:
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


@compiled
def _log_probabilities(values: Any, means: Any, size: Any) -> Any:
    return NegativeBinomial(size).log_prob(values, means)


def _log_likelihood(values: np.ndarray, means: np.ndarray, size: float) -> float:
    length = max(128, 1 << len(values).bit_length())  # So that few lengths are compiled.
    with jax.enable_x64(True):
        logs = _log_probabilities(np.resize(values, length), np.resize(means, length), size)
    return float(np.asarray(logs)[: len(values)].sum())
