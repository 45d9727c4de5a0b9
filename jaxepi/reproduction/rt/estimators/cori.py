"""The instantaneous reproduction number of Cori et al. (2013) and Thompson et al. (2019)."""

import numpy as np
from scipy import special

from jaxepi.inference.rt.notes import Note, first_note, is_estimated, is_wide
from jaxepi.reproduction.rt.estimators.gamma_quantiles import gamma_quantiles, mixture_quantiles
from jaxepi.reproduction.rt.estimators.renewal import NOTICEABLE, Counts, Renewal
from jaxepi.reproduction.rt.running_sums import past_sums

_IMPLAUSIBLE = 100  # Cases for each unit of infectiousness; no known disease comes near.
_FEWEST_IN_THREE, _LARGEST_SQUARE, _LONG = 6, 16, 200
_HARMLESS = 1.5  # Times the Poisson variance, which noise in the pressure alone can give.


def cori(
    counts: Counts,
    renewal: Renewal,
    *,
    mean_lag: float,
    prior_mean: float,
    prior_sd: float,
) -> dict[str, np.ndarray]:
    """The posterior of Rt in each window.

    Args:
        mean_lag: The serial interval's mean in rows. No window may end within it.

    Returns:
        `value`, `sd` and `note`, shape `(series, window)`, and `quantiles` with one more axis.
    """
    windows = renewal.windows
    prior_shape, prior_rate = (prior_mean / prior_sd) ** 2, prior_mean / prior_sd**2
    # A row with no count leaves the likelihood altogether: its cases and their expectation.
    seen = ~counts.gaps
    local = windows.sums(counts.local * seen)
    daily = [past_sums(counts.infectors, w) * seen for w in renewal.intervals]
    pressures = np.stack([windows.sums(x) for x in daily], axis=-1)
    overdispersed = _overdispersed(counts, sum(daily[1:], daily[0]), renewal.reach)
    shape, rates = prior_shape + local, prior_rate + pressures
    certain = len(renewal.intervals) == 1
    if certain:
        pressure, scale = pressures[..., 0], 1 / rates[..., 0]
        mean, sd = shape * scale, np.sqrt(shape) * scale
    else:
        pressure, scales = pressures.mean(-1), 1 / rates
        mean = shape * scales.mean(-1)
        sd = np.sqrt(shape * (scales**2).mean(-1) + shape**2 * scales.var(-1))

    lost, patched = _gaps(counts, renewal)
    notes = first_note(
        mean.shape,
        (Note.MISSING, (windows.ends < counts.first) | (windows.ends > counts.last)),
        (Note.TOO_EARLY, counts.before(windows) | (windows.ends - counts.first + 1 <= mean_lag)),
        (Note.MISSING, lost),
        (Note.NO_CASES, ~np.logical_or.accumulate(counts.infectors > 0, -1)[:, windows.ends]),
        (Note.NO_SOURCE, local > _IMPLAUSIBLE * pressure),
        (Note.PRIOR, pressure < prior_rate),
        (Note.GAP, patched),
        (Note.UNSEEN_PAST, counts.unseen_past(renewal)),
        (Note.IMPRECISE, is_wide(mean, sd)),
        (Note.NOT_POISSON, overdispersed[:, None]),
    )
    if certain:
        quantiles = gamma_quantiles(shape, renewal.probabilities)
        quantiles *= scale[..., None]
    else:
        wanted = is_estimated(notes)
        quantiles = np.empty((*shape.shape, len(renewal.probabilities)))
        quantiles[wanted] = mixture_quantiles(shape[wanted], rates[wanted], renewal.probabilities)
    return dict(value=mean, sd=sd, quantiles=quantiles, note=notes, overdispersed=overdispersed)


def _overdispersed(counts: Counts, pressure: np.ndarray, reach: int) -> np.ndarray:
    """For each series, from the second differences of the cases for each unit of pressure.

    Those are blind to a drifting Rt, and the cap keeps the few at a step from counting for much.
    Triples that overlap count as half a degree of freedom each. A long series needs only those that
    do not.
    """
    if len(times := np.arange(pressure.shape[1])) < 3:
        return np.zeros(len(pressure), bool)
    stride, freedom = (3, 1.0) if len(times) > _LONG else (1, 0.5)
    cases, force = (
        [x[:, i : len(times) - 2 + i : stride] for i in range(3)] for x in (counts.local, pressure)
    )
    first, total = times[: len(times) - 2 : stride], cases[0] + cases[1] + cases[2]
    used = (
        (first >= counts.first + reach) & (first + 2 <= counts.last) & (total >= _FEWEST_IN_THREE)
    )
    used &= (force[0] > 1e-6) & (force[1] > 1e-6) & (force[2] > 1e-6)
    with np.errstate(all="ignore"):
        a, b, c = (1 / x for x in force)
        squares = (cases[0] * a - 2 * cases[1] * b + cases[2] * c) ** 2 / (total * (a + 4 * b + c))
        squares *= force[0] + force[1] + force[2]
    sums = np.minimum(squares, _LARGEST_SQUARE).sum(1, where=used) / _HARMLESS
    return special.chdtrc(np.maximum(used.sum(1) * freedom, 1), sums * freedom) < 0.01


def _gaps(counts: Counts, renewal: Renewal) -> tuple[np.ndarray | bool, np.ndarray | bool]:
    """The windows that rest mostly on missing rows, and those that rest noticeably on them."""
    if not counts.any_gaps.any():
        return False, False
    windows, seen = renewal.windows, ~counts.gaps
    rows = windows.sums(seen)
    guessed = windows.sums(past_sums(counts.any_gaps.astype(float), renewal.interval) * seen)
    lost = (rows == 0) | (guessed > rows / 2)
    return lost, (rows < windows.lengths) | (guessed > NOTICEABLE * rows)
