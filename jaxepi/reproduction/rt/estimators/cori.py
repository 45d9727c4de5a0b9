"""The instantaneous reproduction number of Cori et al. (2013) and Thompson et al. (2019)."""

import numpy as np

from jaxepi.inference.rt.notes import Note, first_note, is_estimated, is_wide
from jaxepi.reproduction.rt.estimators.gamma_quantiles import gamma_quantiles, mixture_quantiles
from jaxepi.reproduction.rt.estimators.renewal import NOTICEABLE, Counts, Renewal
from jaxepi.reproduction.rt.running_sums import past_sums

_IMPLAUSIBLE = 100  # Cases for each unit of infectiousness; no known disease comes near.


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
    pressures = np.stack(
        [windows.sums(past_sums(counts.infectors, w) * seen) for w in renewal.intervals], axis=-1
    )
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
    )
    if certain:
        quantiles = gamma_quantiles(shape, renewal.probabilities)
        quantiles *= scale[..., None]
    else:
        wanted = is_estimated(notes)
        quantiles = np.empty((*shape.shape, len(renewal.probabilities)))
        quantiles[wanted] = mixture_quantiles(shape[wanted], rates[wanted], renewal.probabilities)
    return dict(value=mean, sd=sd, quantiles=quantiles, note=notes)


def _gaps(counts: Counts, renewal: Renewal) -> tuple[np.ndarray | bool, np.ndarray | bool]:
    """The windows that rest mostly on missing rows, and those that rest noticeably on them."""
    if not counts.any_gaps.any():
        return False, False
    windows, seen = renewal.windows, ~counts.gaps
    rows = windows.sums(seen)
    guessed = windows.sums(past_sums(counts.any_gaps.astype(float), renewal.interval) * seen)
    lost = (rows == 0) | (guessed > rows / 2)
    return lost, (rows < windows.lengths) | (guessed > NOTICEABLE * rows)
