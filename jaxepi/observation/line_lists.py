"""Estimate a delay from pairs of dates, which are censored to the day and truncated on the right.

Each pair counts with the probability of its lag, given that its second event came by `as_of`
(Park et al. 2024; Charniga et al. 2024). That holds however the epidemic grew.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from jaxepi.data import calendar
from jaxepi.errors import InputError, check_level, recorded_warnings, warn
from jaxepi.plotting import plots
from jaxepi.results.base import Result, abridged

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure
    from numpyro.distributions import Distribution

MOMENTS = ("mean", "sd")
_LONGEST = 3650  # Days. A longer delay comes from a mistyped year.
_REACH = 20  # Neither the mean nor its limits are sought beyond this multiple of the longest delay.
_TINY = 1e-250
_MISFIT = 1e-3  # The share of true gammas that are warned of.


class DelayEstimate(Result):
    """A gamma delay from a line list, as `Delay.from_dates` gives it. It serves as a `Delay`.

    In a problem with other unknowns it is one more, `delay`, with the entries `mean` and `sd`. Its
    prior is log-normal in both together. Each one's central 95% is its profile interval, and their
    correlation is from the observed information. Anywhere else it is `Delay(mean, sd)`.
    """

    @property
    def mean(self) -> float:
        """In days, by maximum likelihood."""
        return self._data["value"].sel(quantity="mean").item()

    @property
    def sd(self) -> float:
        """The delay's standard deviation in days, likewise."""
        return self._data["value"].sel(quantity="sd").item()

    def probabilities(self) -> np.ndarray:
        """Of a report 0, 1, 2, ... days after the event's own day, shape `(lag,)`."""
        return self._data["probability"].values.copy()

    def table(self) -> "pd.DataFrame":
        """The mean and the sd, each with its profile interval and its standard error (`sd`)."""
        table = self._data[["value", "lower", "upper", "sd"]].to_dataframe()
        return table.assign(interval="profile", level=self.settings["level"])

    def plot(self) -> "Figure":
        """The delays that were seen, and those that it expects with and without truncation."""
        return plots("cases").delays(self._data)

    def __repr__(self) -> str:
        settings, seen = self.settings, self._data["observed"].values
        lines = [
            f"Gamma delay in days from {seen.sum():,} pairs as of {settings['as_of']}, "
            f"{100 * settings['level']:.4g}% intervals",
            *abridged(self.table().drop(columns="level")),
            f"The delays seen so far average {seen @ np.arange(len(seen)) / seen.sum():.3g} days.",
        ]
        if left := settings["left_out"]:
            lines.append(f"{left:,} rows did not have both dates by then, and are left out.")
        return "\n".join(lines)

    def _prior(self) -> "Distribution":
        """Of the mean and the sd, which truncation ties closely together."""
        from numpyro.distributions import MultivariateNormal, TransformedDistribution, transforms

        root = np.linalg.cholesky(self._data["log_covariance"].values)
        logs = MultivariateNormal(self._data["log_mean"].values, scale_tril=root)
        return TransformedDistribution(logs, transforms.ExpTransform())


class Pairs(NamedTuple):
    """Counts by whole days from 0, both of one length.

    Attributes:
        delays: Of the pairs with each delay.
        windows: Of those whose first event was that long before `as_of`, or longer for the last.
        longest: Names the row with the longest delay.
    """

    delays: np.ndarray
    windows: np.ndarray
    as_of: str
    left_out: int
    longest: str

    def loss(self, lags: np.ndarray) -> float:
        """Minus the log likelihood, for these probabilities of as many lags."""
        shares = np.cumsum(lags)
        if shares[np.argmax(self.windows > 0)] < _TINY:  # Its ratios would be 0 / 0.
            return -np.log(_TINY) * self.delays.sum()
        each, so_far = np.log(np.maximum([lags, shares], _TINY))
        return self.windows @ so_far - self.delays @ each

    def expected(self, lags: np.ndarray) -> np.ndarray:
        """The mean of `delays`, given the windows."""
        events = self.windows / np.maximum(np.cumsum(lags), _TINY)
        return lags * np.cumsum(events[::-1])[::-1]


def pairs_of(first: ArrayLike, second: ArrayLike, as_of: calendar.Time | None) -> Pairs:
    """The checked rows that had both their dates by `as_of`."""
    from jaxepi.data.reading.columns import as_days, as_times, days_in

    days, dated, rows = days_in(first=first, second=second)
    (starts, ends), delays = days.T, days[:, 1] - days[:, 0]

    def label(day: float) -> str:
        return "day " * (not dated) + calendar.label(as_times(day, dated))

    def named(row: np.intp) -> str:
        return f"row {rows[row]}, from {label(starts[row])} to {label(ends[row])}"

    if np.isnan(delays).all():
        raise InputError("No row has both its dates. Check the two columns, and their labels.")
    if (negative := delays < 0).any():
        swapped = negative.sum() > (delays > 0).sum()
        raise InputError(
            f"{negative.sum():,} delay(s) are negative, as in {named(negative.argmax())}. "
            + ("Give the earlier event first." if swapped else "Correct or drop those rows.")
        )
    if np.nanmax(delays) > _LONGEST:
        raise InputError(f"The delay in {named(np.nanargmax(delays))} is years long. Correct it.")
    today = np.nanmax(days)
    if as_of is not None:
        when = calendar.read_times("as_of", as_of)
        if when.ndim or not np.isfinite(when) or calendar.is_date(when) != dated:
            raise InputError(f"`as_of` must be one time like {label(today)}, not {as_of!r}.")
        today = np.floor(as_days(when))
    kept = np.flatnonzero(~np.isnan(delays) & (ends <= today))
    if not len(kept) or np.ptp(delays[kept]) < 2:
        raise InputError(
            f"The {len(kept):,} pair(s) by {label(today)} differ by less than two days in their "
            "delays, which cannot give a variance. Give more rows or a later `as_of`, or state the "
            "delay as daily probabilities."
        )
    longest = kept[delays[kept].argmax()]
    windows = np.minimum(today - starts[kept], _REACH * delays[longest]).astype(int)
    counts = np.bincount(delays[kept].astype(int), minlength=windows.max() + 1)
    return Pairs(counts, np.bincount(windows), label(today), len(days) - len(kept), named(longest))


def estimated(pairs: Pairs, lags_at: Callable[..., np.ndarray], level: float) -> DelayEstimate:
    """`lags_at(mean, sd, days)` gives the probabilities of that many lags, by default of all."""
    import xarray as xr
    from scipy import optimize

    check_level(level)
    days, seen = len(pairs.delays), np.repeat(np.arange(len(pairs.delays)), pairs.delays)
    start, ceiling = np.log([seen.mean(), seen.std()]), np.log(_REACH * seen.max())

    def loss(logs: np.ndarray) -> float:
        return pairs.loss(lags_at(*np.exp(logs), days))

    search = dict(initial_simplex=start + 0.3 * np.eye(3, 2), xatol=1e-7, fatol=1e-7, maxiter=2000)
    bounds = [(None, ceiling + 1)] * 2
    best = optimize.minimize(loss, start, method="Nelder-Mead", bounds=bounds, options=search)

    def limit(index: int, z: float) -> float:
        """The logarithm at which the profile's deviance is z², on the side of z's sign."""

        def excess(move: float) -> float:
            near, other = best.x + move, np.eye(2)[1 - index]  # The two move nearly as one.
            lowest = optimize.minimize_scalar(lambda x: loss(near + x * other), bounds=(-3, 3)).fun
            return (2 * (lowest - best.fun) if move else 0) - z**2

        move = 0.1 * np.sign(z)
        while max(best.x[index] + move - ceiling, abs(move) - 10) < 0:
            if excess(move) > 0:
                return best.x[index] + optimize.brentq(excess, 0, move, xtol=1e-6)
            move *= 1.5
        raise InputError(
            f"The pairs up to {pairs.as_of} cannot bound the delay, since longer ones may be still "
            "to come. If the list is complete to a later day, give that as `as_of`, or else wait "
            f"for more. Check also the longest: {pairs.longest}."
        )

    z, usual = special.ndtri([(1 + level) / 2, 0.975])
    limits = {x: np.array([limit(0, x), limit(1, x)]) for x in {z, -z, usual, -usual}}
    covariance = np.linalg.inv(_hessian(loss, best.x))
    errors, value = np.sqrt(np.diag(covariance)), np.exp(best.x)
    # Truncation skews the likelihood, so a prior from the Hessian alone would reach too little up.
    stretch = (limits[usual] - limits[-usual]) / (2 * usual * errors)
    lags = lags_at(*value, max(len(lags_at(*value)), days))
    observed, expected = (
        np.pad(x, (0, len(lags) - days)) for x in (pairs.delays, pairs.expected(lags[:days]))
    )
    with recorded_warnings() as warnings:
        _check_shape(observed, expected, pairs.longest)
    columns = dict(
        value=value, lower=np.exp(limits[-z]), upper=np.exp(limits[z]), sd=value * errors
    )
    data = xr.Dataset(
        {name: ("quantity", column) for name, column in columns.items()},
        dict(quantity=list(MOMENTS), other=list(MOMENTS), lag=np.arange(len(lags))),
    ).assign(
        probability=("lag", lags),
        observed=("lag", observed),
        expected=("lag", expected),
        log_mean=("quantity", (limits[usual] + limits[-usual]) / 2),
        log_covariance=(("quantity", "other"), covariance * np.outer(stretch, stretch)),
    )
    settings = dict(as_of=pairs.as_of, left_out=pairs.left_out, level=level)
    return DelayEstimate(data, settings, warnings)


def _hessian(loss: Callable[[np.ndarray], float], at: np.ndarray, step: float = 1e-3) -> np.ndarray:
    def entry(a: np.ndarray, b: np.ndarray) -> float:
        return loss(at + a + b) - loss(at + a - b) - loss(at - a + b) + loss(at - a - b)

    steps = step * np.eye(len(at))
    return np.array([[entry(a, b) for a in steps] for b in steps]) / (2 * step) ** 2


def _check_shape(observed: np.ndarray, expected: np.ndarray, longest: str) -> None:
    """Pearson's test, on runs of lags that each expect at least 10 pairs and a twentieth of all."""
    least, edges = max(10, observed.sum() / 20), [0]
    for lag in range(1, np.flatnonzero(observed)[-1] + 1):
        if min(expected[edges[-1] : lag].sum(), expected[lag:].sum()) >= least:
            edges.append(lag)
    seen, due = np.add.reduceat([observed, expected], edges, axis=1)
    if len(edges) > 3 and special.chdtrc(len(edges) - 3, np.sum((seen - due) ** 2 / due)) < _MISFIT:
        warn(
            "Intervals may not cover, since these delays do not follow a gamma distribution. See "
            "where with .plot(). If they changed over time, keep the recent first events. "
            f"Check also the longest: {longest}."
        )
