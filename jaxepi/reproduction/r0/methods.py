"""Run each method of `estimate_r0` on outbreaks that have been screened."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxepi.random.keys import as_key
from jaxepi.reproduction.r0.curves import extended
from jaxepi.reproduction.r0.curves.curve import R0_BOUNDS, Compartments
from jaxepi.reproduction.r0.curves.growth import Exponential
from jaxepi.reproduction.r0.curves.running_fits import Fits, fit_windows
from jaxepi.reproduction.r0.likelihood import calibrated, sequential
from jaxepi.reproduction.r0.plan import RULES, Plan
from jaxepi.reproduction.r0.series import Outbreaks, screened
from jaxepi.runtime.blocks import Gathered, blank, in_blocks

_FEW_CASES = 20
_ERRATIC = 1.0  # An overdispersion near the largest that is tried.
_BLOCK, _MOST_FITS_A_BLOCK = 64, 2**18
_AS_GOOD = 3.84  # A rise in the loss that a chi-square test at 5% would not notice.


class Estimates(NamedTuple):
    """The estimates for some series.

    Attributes:
        numbers: For each quantity, shape `(series, 1 + share)`: the estimate, then its quantiles.
        details: More for each series: its `window` at least.
        cautions: For each warning, the series that it is about.
    """

    numbers: dict[str, np.ndarray]
    details: dict[str, np.ndarray]
    cautions: dict[str, np.ndarray]


def shares_of(levels: Sequence[float]) -> np.ndarray:
    return np.array([(1 + side * level) / 2 for level in levels for side in (-1, 1)])


def estimated(
    plan: Plan,
    counts: np.ndarray,
    population: np.ndarray,
    levels: Sequence[float],
    *,
    windows: np.ndarray | None = None,
    checks: bool = True,
    advance: Callable[[int], None] = lambda done: None,
) -> Estimates:
    """Estimates for counts of shape `(series, time)`. A series with a `refusal` holds NaN.

    Without `checks`, work that only leads to warnings is spared.
    """
    outbreaks, refusals, cautions = screened(plan, counts, population, windows)
    sound, shares = np.flatnonzero(refusals == ""), shares_of(levels)
    advance(len(counts) - len(sound))
    numbers, details, notes = (Gathered(len(counts), blank) for _ in Estimates._fields)
    numbers.update(R0=np.full((len(counts), 1 + len(shares)), np.nan))
    details.update(window=np.zeros(len(counts), int), first=outbreaks.first, refusal=refusals)
    notes.update({text: holds & (refusals == "") for text, holds in cautions.items()})
    method = dict(calibrated=_calibrated, sequential=_sequential).get(plan.method, _running_sums)
    size = int(np.clip(_MOST_FITS_A_BLOCK // (plan.resamples + 1), 1, _BLOCK))
    for rows in in_blocks(sound, size, advance):
        with jax.enable_x64(True):  # These likelihoods and losses cancel too much for float32.
            part = method(plan, outbreaks.only(rows), shares, checks)
        part.cautions.update(_common_cautions(plan, outbreaks.only(rows), part))
        for whole, own in zip((numbers, details, notes), part, strict=True):
            whole.put(rows, own)
    found = Estimates(dict(numbers), dict(details), dict(notes))
    lost = (refusals == "") & np.isnan(found.numbers["R0"][:, 0])
    refusals[lost] = "The fit failed. Check the periods and `population`, or try another method."
    return found


def _common_cautions(plan: Plan, outbreaks: Outbreaks, found: Estimates) -> dict[str, np.ndarray]:
    counts = outbreaks.within(found.details["window"])
    total, times = np.nansum(counts, axis=1), np.arange(counts.shape[1]) + 0 * counts
    cautions = {
        f"The window holds fewer than {_FEW_CASES} cases, so the estimate is rough. If the "
        "outbreak took off later, give that time as `start`.": total < _FEW_CASES
    }
    # The slope of a log-linear Poisson fit has the sign of this covariance.
    falling = np.nansum((times - np.nanmean(times, axis=1, keepdims=True)) * counts, axis=1) <= 0
    if plan.method in RULES:
        text = (
            "The counts do not grow within the window. Running sums always rise, so this method "
            "then overstates R0. Use the calibrated method, which can give an R0 below 1."
        )
        cautions[text] = falling
    else:
        text = (
            "The counts fall from the start. If the outbreak began earlier, this is the "
            "reproduction number at that time and not R0; if it took off later, give `start`."
        )
        cautions[text] = falling & (found.numbers["R0"][:, 0] < 1)
    if plan.method in ("growth", "sequential"):
        text = (
            "Over a tenth of the population falls ill within the window, which slows growth, so "
            "this method understates R0. Use the calibrated method, or a shorter window."
        )
        cautions[text] = total > outbreaks.population / 10
    return cautions


def _with_growth(plan: Plan, r0: np.ndarray) -> dict[str, np.ndarray]:
    """`r0` is that of the plan's exponential stays."""
    rates = plan.process.growth_rate(r0)
    return dict(R0=r0 if plan.exponential else plan.r0(rates), growth_rate=rates)


def _calibrated(plan: Plan, outbreaks: Outbreaks, shares: np.ndarray, checks: bool) -> Estimates:
    known = calibrated.known_of(plan.process, plan.overdispersion)
    counts, population = outbreaks.counts, outbreaks.population
    own = plan.window == "calibrated" and (outbreaks.least < outbreaks.most).any()
    windows, cautions = outbreaks.most if own else _ruled(plan, outbreaks), {}
    if own or checks:
        change = calibrated.first_change(known, counts, windows, population)
        windows = np.maximum(change.window, outbreaks.least) if own else windows
        mend = "Lower `min_window`" if own else "Use window='auto'"
        cautions = {
            "Transmission seems to have changed within the window, so the estimate mixes two "
            f"phases and its interval is too narrow. {mend}, or give a later `start`.": (
                (change.chance > 0.95) & (change.after < windows)
            ),
            "Growth sped up after the window. That can come of more testing, or of first cases "
            "that led nowhere. To estimate the faster phase, give a later `start`.": (
                change.rose & (windows < outbreaks.most)
            ),
        }
    found = calibrated.posterior(known, counts, windows, population, np.append(0.5, shares))
    text = (
        f"The counts allow an R0 above {known.top**2:.3g}, the largest that is tried, so the "
        "estimate is too low. Check the periods, or wait for more counts."
    )
    erratic = (
        "The counts are as erratic as this method allows for, as when reports come in batches. "
        "Sum them by week."
    )
    if not isinstance(plan.overdispersion, float):
        cautions[erratic] = (found.noise > _ERRATIC) & ~found.cut_off
    details = dict(window=windows, overdispersion=found.noise)
    return Estimates(_with_growth(plan, found.quantiles), details, cautions | {text: found.cut_off})


def _sequential(plan: Plan, outbreaks: Outbreaks, shares: np.ndarray, checks: bool) -> Estimates:
    windows, noise = _ruled(plan, outbreaks), float(plan.overdispersion or 0)
    masses = sequential.posteriors(plan.process, plan.log_prior, noise, outbreaks.counts, windows)
    grid = sequential.grid_of(plan.log_prior)
    r0 = np.column_stack([grid[masses.argmax(1)], sequential.quantiles(masses, shares)])
    text = (
        f"The posterior touches an edge of its grid, 0 to {grid[-1]:g}, which cuts it short. If "
        "that is the upper edge, raise `max_r0`."
    )
    cautions = {text: sequential.touches_edge(masses)}
    return Estimates(_with_growth(plan, r0), dict(window=windows), cautions)


def _curve_of(plan: Plan, name: str) -> tuple[Any, Any]:
    if name == "extended":
        ranges = plan.ranges
        return extended.Influenza(int((ranges.lower == ranges.upper).sum())), ranges
    return Exponential() if name == "growth" else Compartments(), plan.process


def _fitted(plan: Plan, outbreaks: Outbreaks, method: str) -> tuple[Fits, Fits, Fits]:
    """The best fit of each series, its fits from every start, and those of its resamples."""
    chosen = plan.window in RULES and (outbreaks.least < outbreaks.most).any()
    rule = str(plan.window) if chosen else method
    curves, known = zip(_curve_of(plan, rule), _curve_of(plan, method), strict=True)
    seed = plan.seed if isinstance(plan.seed, int) else np.array(plan.seed, np.uint32)
    spans, scheme = (outbreaks.least, outbreaks.most), plan.bootstrap or "poisson-gamma"
    starts, resamples = fit_windows(
        curves,
        known,
        outbreaks.counts,
        spans,
        outbreaks.population,
        scheme,
        plan.resamples,
        as_key(seed),
    )
    index = np.arange(len(starts.loss)), np.lexsort((starts.loss, starts.score))[:, 0]
    return Fits(*(x[index][:, None] for x in starts)), starts, resamples


def _ruled(plan: Plan, outbreaks: Outbreaks) -> np.ndarray:
    """The fixed window, or the one that a published rule chooses."""
    if (outbreaks.least == outbreaks.most).all():
        return outbreaks.most
    return _fitted(plan, outbreaks, str(plan.window))[0].window[:, 0]


def _quantities(plan: Plan, fits: Fits) -> dict[str, np.ndarray]:
    position = np.moveaxis(
        np.where(np.isfinite(fits.loss)[..., None], fits.position, np.nan), -1, 0
    )
    if plan.method == "growth":
        return dict(growth_rate=position[0] / plan.spacing)
    if plan.method == "curve":
        r0, seeds = np.exp(position)
        return _with_growth(plan, r0) | {"beta": r0 * plan.process.recovery, "I(0)": seeds}
    values = plan.ranges.values(position, np)
    return dict(R0=extended.offspring(values)) | {name: values[name] for name in extended.UNKNOWNS}


def _running_sums(plan: Plan, outbreaks: Outbreaks, shares: np.ndarray, checks: bool) -> Estimates:
    held = (outbreaks.least < outbreaks.most) & bool(plan.hold_window and plan.resamples)
    if plan.hold_window:
        windows = _ruled(replace(plan, resamples=0), outbreaks)
        outbreaks = outbreaks._replace(least=windows, most=windows)
    best, starts, resamples = _fitted(plan, outbreaks, plan.method)
    failed = ~np.isfinite(resamples.loss)
    numbers, drawn = _quantities(plan, best), _quantities(plan, resamples)
    for name, draws in drawn.items():
        limits, some = np.full((len(draws), len(shares)), np.nan), ~failed.all(1)
        if some.any():
            limits[some] = np.nanquantile(draws[some], shares, axis=1).T
        numbers[name] = np.column_stack([numbers[name], limits])
    text = "Over 1% of the resamples could not be fitted, and the interval leaves them out."
    cautions = {text: failed.sum(1) > plan.resamples / 100}
    text = (
        "The window is held in the resamples, so the interval leaves out its choice and may be too "
        "narrow. Leave out `hold_window`, except to repeat published work."
    )
    cautions[text] = held
    if plan.method == "growth":
        numbers = dict(R0=plan.r0(numbers["growth_rate"])) | numbers
    elif plan.method == "curve":
        text = f"R0 reached {R0_BOUNDS[1]:g}, the largest that is tried. Check the periods."
        cautions[text] = numbers["R0"][:, 0] > 0.999 * R0_BOUNDS[1]
    else:
        cautions |= _unidentified(plan, numbers, best, starts)
    return Estimates(numbers, dict(window=best.window[:, 0]), cautions)


def _unidentified(
    plan: Plan, numbers: dict[str, np.ndarray], best: Fits, starts: Fits
) -> dict[str, np.ndarray]:
    """Name the unknowns that lie on a bound, or that other good fits or resamples put far away."""
    rivals = (starts.loss < best.loss + _AS_GOOD) & (starts.window == best.window)
    others, ranges, loose = _quantities(plan, starts), plan.ranges, {}
    for name, lower, upper in zip(extended.UNKNOWNS, ranges.lower, ranges.upper, strict=True):
        value = numbers[name][:, 0]
        seen = np.column_stack([numbers[name], np.where(rivals, others[name], np.nan)])
        spread = np.fmax.reduce(seen, axis=1) - np.fmin.reduce(seen, axis=1)
        bound = np.isclose(value, lower) | np.isclose(value, upper)
        loose[name] = (lower < upper) & (bound | (spread > np.minimum(value, (upper - lower) / 2)))
    names = np.array([", ".join(n for n in loose if loose[n][i]) for i in range(len(rivals))])
    return {
        f"The counts do not identify {listed} in the extended model, so R0 depends on the bounds. "
        "Fix what you know in `parameters`, or use the calibrated method.": names == listed
        for listed in dict.fromkeys(names)
        if listed
    }
