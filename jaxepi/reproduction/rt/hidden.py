"""Hidden infections that follow the renewal equation under a drifting Rt, for one series.

A position is each day's log Rt and log infections in turn, and then the weekdays' contrasts. With
the infections themselves as unknowns the posterior is nearly normal, where in Rt alone it is a thin
curved sheet.
"""

from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef
from scipy import ndimage

from jaxepi.inference.marginal.banded import Conditional, Terms, conditional_mode, mixture_of
from jaxepi.inference.problem.base import Local, Problem
from jaxepi.inference.problem.series import Measure, Series
from jaxepi.inference.problem.unknowns import Weekdays
from jaxepi.observation.noise import NegativeBinomial
from jaxepi.observation.reports import Reports, delayed
from jaxepi.runtime.batching import map_replicates
from jaxepi.runtime.devices import placed
from jaxepi.runtime.tracing import computed_once
from jaxepi.simulation.process import Path

NO_WEEKDAY = 7
_WEEKDAYS = Weekdays("weekday", 1.0)
_SCALES = np.array([0.3 / 7**0.5, 0.5])  # Half-normal: a day's step, and 1 / sqrt(dispersion).
_FIRST_RT, _ANY_RT = 1.5, 8.0  # Of log Rt. The second only steadies it where there are no cases.
_SEED_GROWTH, _SEED_BEND = 0.5, 0.05  # Of the log infections before the equation can apply.
_ANY_SEEDS = 10.0  # Of those too. It steadies them where imported cases explain all.
_LEAST_SD = 0.005  # Of a day's log infections about the equation, however many.


class Renewal(Problem):
    """The posterior of Rt and the infections. Arrays are on days, padded to one of a few lengths.

    Attributes:
        series: The counts, each on the last day of its period, and NaN on other days.
        periods: Each length of a period, in days.
        interval: The generation interval's daily probabilities.
        imported: Infections from elsewhere.
        shape: Of the gamma distribution of a day's infections about the equation.
        seeded: The days at the start, which have too little past for the equation.
        days: All the days that are not padding.
    """

    series: Series
    periods: tuple[int, ...] = eqx.field(static=True)
    interval: Array | np.ndarray
    imported: Array | np.ndarray
    shape: Array | np.ndarray
    seeded: int
    days: int

    def log_density(self, unknowns: tuple[Array, Array]) -> Array:
        """Of a position, and the logs of the walk's daily sd and of 1 / sqrt(dispersion)."""
        position, log_scales = unknowns
        log_rt, log_infections, contrasts = _parts(position)
        noise, mean = self._counts(position, log_scales)
        # `Series.log_densities` refuses fractions, which nowcasts and revised totals have.
        seen = ~jnp.isnan(self.series.values)
        counts = noise.log_prob(jnp.where(seen, self.series.values, 0), mean)
        excess = log_infections - log_rt - jnp.log(self._infectiousness(log_infections))
        by_day = jnp.where(seen, counts, 0) + self._shape * (excess - jnp.expm1(excess))
        for row, order, precision in self._differences(log_scales):
            differences = jnp.pad(jnp.diff((log_rt, log_infections)[row], order), (0, order))
            by_day -= precision * differences**2 / 2
        scales = log_scales - (jnp.exp(log_scales) / _SCALES) ** 2 / 2
        weekdays = contrasts @ contrasts / (2 * _WEEKDAYS.sd**2)
        return by_day.sum() - (self.days - 1) * log_scales[0] + scales.sum() - weekdays

    def information(self, position: Array, log_scales: Array) -> tuple[Array, Array]:
        """Fisher's, about the position, as `Banded` takes it.

        Both a count and the equation are weighted sums of the past infections. So along each
        diagonal the information is a convolution too.
        """
        _, log_infections, contrasts = _parts(position)
        infections, reports = jnp.exp(log_infections), self.series.reports
        assert reports is not None
        width = max(len(self.interval), len(reports.delay) + self.periods[-1] - 1)
        noise, mean = self._counts(position, log_scales)
        effect = _effects(contrasts)[reports.weekdays]
        weights = jnp.where(jnp.isnan(self.series.values), 0, effect / noise._variance(mean))
        inverse = 1 / self._infectiousness(log_infections)

        def widened(lags: Array | np.ndarray) -> Array:
            return jnp.pad(lags, (0, width - len(lags)))

        def pairs(weights: Array, lags: Array) -> Array:
            """Entry `[t, d]` is the weighted sum over later days of the lags to t and to t + d."""
            lag = np.arange(width)
            earlier = jnp.where(lag[:, None] >= lag, lags[lag[:, None] - lag], 0)
            return _ahead(weights, width) @ (lags[:, None] * earlier)

        interval, delay, lengths = widened(self.interval), widened(reports.delay), 1
        within = pairs(self._shape * inverse**2, interval)
        if self.series.rows is not None:
            lengths = (self.series.rows >= 0).sum(1)
        for period in self.periods:
            lags = sum((jnp.roll(delay, shift) for shift in range(1, period)), delay)
            within += pairs(weights * effect * (lengths == period), lags)
        cross = infections[:, None] * interval * _ahead(self._shape * inverse, width)
        within = within * infections[:, None] * _ahead(infections, width) - cross
        # The band alternates the rows of log Rt and of the log infections, as a position does.
        own = [[self._shape, 0 * mean, 0 * mean] for _ in range(2)]
        for row, order, precision in self._differences(log_scales):
            signs = np.diff(np.eye(order + 1), order, axis=0)[0]
            for first, second in combinations_with_replacement(range(order + 1), 2):
                shifted = jnp.pad(precision, (first, 0))[: len(precision)]
                own[row][second - first] += signs[first] * signs[second] * shifted
        within += jnp.pad(jnp.stack(own[1], 1), ((0, 0), (0, width - 3)))
        of_infections = jnp.stack([cross, within], 2).reshape(len(mean), -1)[:, 1:]
        of_rt = jnp.stack([own[0][0], -self._shape, own[0][1]], 1)
        band = jnp.stack([jnp.pad(of_rt, ((0, 0), (0, 2 * width - 4))), of_infections], 1)

        slopes = jax.jacfwd(lambda x: jnp.log(_effects(x)))(contrasts)[reports.weekdays]
        scaled = slopes * (weights * mean)[:, None]
        edge = jax.vmap(delayed, (0, None))(scaled.T[:, ::-1], reports.delay)[:, ::-1].T
        edge *= infections[:, None]
        edge = jnp.stack([0 * edge, edge], 1).reshape(-1, 6)
        corner = scaled.T @ (slopes * (mean / effect)[:, None]) + jnp.eye(6) / _WEEKDAYS.sd**2
        return band.reshape(-1, 2 * width - 1), jnp.concatenate([edge, corner])

    @property
    def _shape(self) -> Array:
        day = jnp.arange(len(self.shape))
        return jnp.where((day >= self.seeded) & (day < self.days), self.shape, 0)

    def _counts(self, position: Array, log_scales: Array) -> tuple[NegativeBinomial, Array]:
        _, log_infections, contrasts = _parts(position)
        assert self.series.reports is not None
        reports = replace(self.series.reports, effects=_effects(contrasts))
        noise = NegativeBinomial(jnp.exp(-2 * log_scales[1]))
        path = Path((), (jnp.exp(log_infections),), jnp.zeros(()), jnp.zeros(()))
        signal = replace(self.series, reports=reports).signal(path, jnp.zeros(()))
        return noise, computed_once(signal.mean)

    def _infectiousness(self, log_infections: Array) -> Array:
        return delayed(jnp.exp(log_infections) + self.imported, jnp.asarray(self.interval), 1.0)

    def _differences(self, log_scales: Array) -> list[tuple[int, int, Array]]:
        """The normal priors: of log Rt (0) or log infections (1), their order and precision."""
        day = jnp.arange(len(self.shape))
        return [
            (0, 0, (day == 0) / _FIRST_RT**2 + (day < self.days) / _ANY_RT**2),
            (0, 1, (day < self.days - 1) * jnp.exp(-2 * log_scales[0])),
            (1, 0, (day == self.seeded) / _ANY_SEEDS**2),
            (1, 1, (day == 0) / _SEED_GROWTH**2),
            (1, 2, (day < self.seeded) / _SEED_BEND**2),
        ]


def _parts(position: Array) -> tuple[Array, Array, Array]:
    return position[:-6:2], position[1:-6:2], position[-6:]


def _effects(contrasts: Array) -> Array:
    """Those of the seven weekdays, and 1 for a count that has none."""
    return jnp.append(_WEEKDAYS.values(_WEEKDAYS.from_innovations(contrasts))["weekday"], 1)


def _ahead(by_day: Array, width: int) -> Array:
    """Entry `[t, k]` is that of day t + k."""
    padded = computed_once(jnp.pad(by_day, (0, width)))
    return jax.vmap(lambda t: lax.dynamic_slice_in_dim(padded, t, width))(jnp.arange(len(by_day)))


def renewal_problem(
    values: np.ndarray,
    lengths: np.ndarray,
    weekdays: np.ndarray,
    imported: np.ndarray,
    interval: np.ndarray,
    delay: np.ndarray,
) -> Renewal:
    """From arrays on days, of which the first `len(interval) + len(delay) - 1` have no count.

    `lengths` has the days that each count covers, up to its own.
    """
    days, periods = len(values), tuple(np.unique(lengths[~np.isnan(values)]).tolist())
    step = max(64, 1 << days.bit_length() - 2)

    def padded(by_day: np.ndarray, blank: float = 0, multiple: int = step) -> np.ndarray:
        return np.append(by_day, np.full(-len(by_day) % multiple, blank, by_day.dtype))

    rows, back = None, np.arange(periods[-1])
    if periods != (1,):
        lengths = padded(lengths)[:, None]
        rows = np.where(back < lengths, np.arange(len(lengths))[:, None] - back, -1)
    reports = Reports(padded(delay, 0, 8), 1.0, None, weekdays=padded(weekdays, NO_WEEKDAY))
    infections = Measure(True, ((0,),), None)
    values = padded(values, np.nan)
    series = Series("incidence", infections, values, 1.0, 0.0, None, reports, rows=rows)
    lags, shape = padded(interval, 0, 8), np.ones(len(values))
    return Renewal(series, periods, lags, padded(imported), shape, len(interval), days)


@partial(jax.jit, static_argnums=0)
def _evaluated(structure: PyTreeDef, leaves: list[Array], unknowns: Array) -> tuple[Array, Array]:
    """In few arrays, since passing one costs about as much as computing it."""

    def packed(given: tuple[Renewal, Array, Array]) -> tuple[Array, Array]:
        problem, position, log_scales = given
        loss, gradient = jax.value_and_grad(lambda x: -problem.log_density((x, log_scales)))(
            position
        )
        band, border = problem.information(position, log_scales)
        return jnp.concatenate([loss[None], gradient, border.T.ravel()]), band

    problem = jax.tree.unflatten(structure, leaves)
    return map_replicates(packed, (problem, unknowns[:-2], unknowns[-2:]))


def terms_of(problem: Renewal) -> Terms:
    """On the host, and without the padding, so that it costs the factorisation nothing."""
    leaves, structure = jax.tree.flatten(problem)
    size, whole = 2 * problem.days, 2 * len(problem.shape)
    kept, unknowns = np.r_[:size, whole : whole + 6], np.zeros(whole + 8)
    assert problem.series.reports is not None
    last = [np.flatnonzero(x)[-1] for x in (problem.interval, problem.series.reports.delay)]
    width = 2 * max(last[0], last[1] + problem.periods[-1] - 1, 2) + 1
    leaves = [np.asarray(x) for x in leaves]

    def terms(position: np.ndarray, log_scales: np.ndarray) -> Local:
        unknowns[kept], unknowns[-2:] = position, log_scales
        first, band = map(np.asarray, _evaluated(structure, leaves, unknowns))
        border = first[whole + 7 :].reshape(6, -1)[:, kept].T
        return Local(first[0], first[1:][kept], (band[:size, :width], border), 1.0)

    return terms


class Hidden(NamedTuple):
    """The posterior, as a mixture of normals.

    Attributes:
        means: Of log Rt and of the log infections, shape `(2, day, component)`.
        sds: Likewise.
    """

    means: np.ndarray
    sds: np.ndarray
    weights: np.ndarray
    weekday: np.ndarray
    dispersion: float
    converged: bool


def fitted(problem: Renewal, daily: np.ndarray) -> tuple[Renewal, list[Conditional], np.ndarray]:
    """The problem with its `shape`, and the mixture. `daily` is a rough guess at the infections."""
    logs = np.log(ndimage.gaussian_filter1d(daily, 3, mode="nearest") + 0.1)
    days, seeded = problem.days, problem.seeded
    sources = np.convolve(np.exp(logs) + problem.imported[:days], problem.interval)[seeded:days]
    log_rt = np.pad(logs[seeded:] - np.log(sources), (seeded, 0), "edge")
    position = np.append(np.column_stack([log_rt, logs]), np.zeros(6))

    def with_shape(position: np.ndarray) -> Renewal:
        """Infections have twice a Poisson count's variance, as under geometric offspring."""
        shape = np.array(problem.shape)
        shape[:days] = 1 / (1 / (np.exp(position[1:-6:2]) / 2 + 1) + _LEAST_SD**2)
        return replace(problem, shape=shape)

    # A good start spares the search a round: the scatter is that about the mean of the same
    # weekday on either side.
    counts = problem.series.values[~np.isnan(problem.series.values)] + 1
    lag = 7 if problem.periods == (1,) else 1
    around = np.sqrt(counts[2 * lag :] * counts[: -2 * lag])
    excess = np.log(counts[lag:-lag] / around) ** 2 / 1.5 - 1 / around if len(around) else 0.1
    log_scales = np.log([0.03, np.clip(np.mean(excess), 0.003, 1) ** 0.5])
    steps = np.array([0.5, min(1.5 / len(counts) ** 0.5, 0.8)])
    position = conditional_mode(terms_of(with_shape(position)), position, log_scales, 10).position
    problem = with_shape(position)
    return problem, *mixture_of(terms_of(problem), position, log_scales, steps)


def hidden_series(problem: Renewal, daily: np.ndarray, others: np.ndarray | None) -> Hidden:
    """`others` are other values that the counts may have, shape `(draw, day)`."""
    with jax.enable_x64(True), placed():
        problem, modes, weights = fitted(problem, daily)
        variances = np.stack([mode.normal.variances() for mode in modes], 1)
        if others is not None:  # The mode moves in proportion to a change in the counts.
            padding = (0, 0), (0, len(problem.shape) - problem.days)
            padded = np.pad(others, padding, constant_values=np.nan)
            each = (replace(problem, series=replace(problem.series, values=x)) for x in padded)
            at = modes[0].position, modes[0].log_scales
            gradients = np.stack([terms_of(one)(*at).gradient for one in each], 1)
            variances += np.stack([x.normal.solve(gradients)[:-6].var(1) for x in modes], 1)
    positions = np.stack([mode.position for mode in modes], 1)
    means, sds = (
        x.reshape(-1, 2, len(modes)).swapaxes(0, 1) for x in (positions[:-6], variances**0.5)
    )
    weekday = _WEEKDAYS.values(_WEEKDAYS.from_innovations(positions[-6:] @ weights))["weekday"]
    dispersion = np.exp(-2 * weights @ [mode.log_scales[1] for mode in modes])
    converged = weights @ [mode.converged for mode in modes] > 0.9
    return Hidden(means, sds, weights, weekday, dispersion, converged)
