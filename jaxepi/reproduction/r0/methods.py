"""Screen the series of `estimate_r0`, and run each method on those that can have an estimate."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxepi.data.cases import NOT_WHOLE
from jaxepi.random.streams import as_key
from jaxepi.reproduction.r0 import calibrated, ode_curves, sequential
from jaxepi.reproduction.r0.blocks import Outbreaks
from jaxepi.reproduction.r0.branching import Process
from jaxepi.reproduction.r0.ode_curves import R0_BOUNDS, Compartments
from jaxepi.reproduction.r0.plan import RULES, Plan
from jaxepi.reproduction.r0.running_fits import Curve, Exponential, Fits, fit_windows
from jaxepi.results.base import tails
from jaxepi.runtime.blocks import Gathered, blank, in_blocks

_BOUNDLESS = 1e18  # A population that no outbreak depletes.

_FEW_CASES = 20
_ERRATIC = 1.0  # An overdispersion near the largest that is tried.
CUT_SHORT = (
    "The posterior touches the upper edge of its grid, which cuts it short, so raise `max_r0`."
)
_FURTHEST = 64  # Times the largest R0 that is tried at first.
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
    outbreaks, refusals, cautions = _screened(plan, counts, population, windows)
    sound, shares = np.flatnonzero(refusals == ""), np.ravel([tails(x) for x in levels])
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
    lost = (refusals == "") & np.isnan(numbers["R0"][:, 0])
    refusals[lost] = "The fit failed. Check the periods and `population`, or try another method."
    return Estimates(dict(numbers), dict(details), dict(notes))


def widened(plan: Plan, run: Callable[[Plan], Estimates]) -> tuple[Plan, Estimates]:
    """Run it again on wider grids for as long as a posterior is cut short. Gives the last plan."""
    estimates = run(plan)
    while np.any(estimates.cautions.get(CUT_SHORT)) and (wider := plan.wider()):
        plan, estimates = wider, run(wider)
    return plan, estimates


def _screened(
    plan: Plan, counts: np.ndarray, population: np.ndarray, windows: np.ndarray | None
) -> tuple[Outbreaks, np.ndarray, dict[str, np.ndarray]]:
    """The outbreaks, why each has no estimate or else "", and the series of each warning.

    `windows` fixes a window for each series, in place of the plan's.
    """
    width, first = counts.shape[1], np.argmax(counts > 0, axis=1)
    rows = first[:, None] + np.arange(width)
    counts = np.where(rows < width, np.take_along_axis(counts, rows % width, 1), np.nan)
    known = ~np.isnan(counts)
    length = width - np.argmax(known[:, ::-1], axis=1)
    sums = plan.method in RULES or (windows is None and plan.window in RULES)
    usable = np.cumprod(known, axis=1).sum(1) if sums else length
    if windows is None and isinstance(plan.window, int):
        windows = np.full(len(counts), plan.window)
    most = usable if windows is None else windows
    least = np.minimum(plan.min_window, usable) if windows is None else windows
    people = np.where(np.isnan(population), _BOUNDLESS, population)
    outbreaks = Outbreaks(counts, first, people, least, most)

    fewest, held = plan.fewest_rows, outbreaks.within(most)
    gap = (
        "A count is missing, and the running sums after it are unknown{}. Use the calibrated "
        "method with its own or a fixed window, which allows for gaps."
    )
    too_short = (
        f"The series is too short: it needs {fewest} counts from its first case on, and about "
        f"{max(plan.min_window, fewest)} for a useful estimate."
    )
    reasons = {
        "Every count is zero or missing, so there is no outbreak to estimate R0 from. Check the "
        "column and the dates.": ~(counts > 0).any(1),
        too_short: known.sum(1) < fewest,
        "The series is shorter than the window, which is counted in rows from the first case. "
        "Give a smaller `window`, or 'auto'.": most > length,
        gap.format(""): (most > usable) | (usable < fewest),
        f"The window holds fewer than {fewest} known counts. Give a larger `window`.": (
            np.isfinite(held).sum(1) < fewest
        ),
        "There are more cases than people. Check `population`, and pass cumulative=True if the "
        "counts are running totals.": np.nansum(held, axis=1) > people,
    }
    refusals = np.full(len(counts), "", object)
    for reason, holds in reversed(reasons.items()):
        refusals[holds] = reason
    chosen = windows is None
    cautions = {
        gap.format(", so only the counts before it are used"): chosen & (usable < length),
        f"The series has fewer than the {plan.min_window} rows of `min_window`, so all are used "
        "and the estimate is rough.": chosen & (usable < plan.min_window),
        NOT_WHOLE: (np.abs(held - np.round(held)) > 1e-6).any(1),
    }
    return outbreaks, refusals, cautions


def _common_cautions(plan: Plan, outbreaks: Outbreaks, part: Estimates) -> dict[str, np.ndarray]:
    counts = outbreaks.within(part.details["window"])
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
        cautions[text] = falling & (part.numbers["R0"][:, 0] < 1)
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


def _calibrated(
    plan: Plan, outbreaks: Outbreaks, shares: np.ndarray, checks: bool, reach: float = 1
) -> Estimates:
    """`reach` multiplies the largest R0 that is tried, and grows for a series that touches it."""
    varied, gradual = bool(plan.superspreading), bool(plan.gradual_decline)
    known = calibrated.grid_settings(plan.process, plan.overdispersion, varied, reach)
    own = plan.window == "calibrated" and (outbreaks.least < outbreaks.most).any()
    windows, cautions = outbreaks.most if own else _ruled(plan, outbreaks), {}
    if own or checks:
        change = calibrated.first_change(known, outbreaks.fixed(windows), gradual)
        windows = np.maximum(change.window, outbreaks.least) if own else windows
        fix = "Lower `min_window`" if own else "Use window='auto'"
        cautions = {
            "Transmission seems to have changed within the window, so the estimate mixes two "
            f"phases and its interval is too narrow. {fix}, or give a later `start`.": (
                (change.probability > 0.95) & (change.after < windows)
            ),
            "Growth sped up after the window. That can come of more testing, or of first cases "
            "that led nowhere. To estimate the faster phase, give a later `start`.": (
                change.rose & (windows < outbreaks.most)
            ),
        }
    r0, noise, declined, cut_off = calibrated.posterior(
        known, outbreaks.fixed(windows), np.append(0.5, shares), gradual
    )
    text = (
        "The counts allow an R0 above the largest that is tried, so the estimate is too low. "
        "Check the periods, or wait for more counts."
    )
    erratic = (
        "The counts are as erratic as this method allows for, as when reports come in batches. "
        "Sum them by week."
    )
    if not isinstance(plan.overdispersion, float):
        cautions[erratic] = (noise > _ERRATIC) & ~cut_off
    details = dict(window=windows, overdispersion=noise, gradual_decline=declined)
    estimates = Estimates(_with_growth(plan, r0), details, cautions | {text: cut_off})
    if cut_off.any() and reach < _FURTHEST:
        wider = _calibrated(plan, outbreaks.only(cut_off), shares, checks, 4 * reach)
        for whole, part in zip(estimates, wider, strict=True):
            for name, values in part.items():
                whole[name] = np.array(whole.get(name, np.zeros(len(windows), bool)))
                whole[name][cut_off] = values
    return estimates


def _sequential(plan: Plan, outbreaks: Outbreaks, shares: np.ndarray, checks: bool) -> Estimates:
    windows, noise = _ruled(plan, outbreaks), float(plan.overdispersion or 0)
    masses = sequential.posteriors(plan.process, plan.log_prior, noise, outbreaks.counts, windows)
    grid = sequential.grid_of(plan.log_prior)
    r0 = np.column_stack([grid[masses.argmax(1)], sequential.quantiles(masses, shares)])
    low, high = sequential.touches_edges(masses).T
    cautions = {
        "The posterior touches 0, the edge of its grid, which cuts it short.": low,
        CUT_SHORT: high,
    }
    return Estimates(_with_growth(plan, r0), dict(window=windows), cautions)


def _curve_of(plan: Plan, name: str) -> tuple[Curve, ode_curves.Ranges | Process]:
    if name == "extended":
        ranges, size = plan.ranges, len(ode_curves.UNKNOWNS)
        return ode_curves.Influenza(ranges.free, size, starts=32), ranges
    return Exponential() if name == "growth" else Compartments(), plan.process


def _fitted(plan: Plan, outbreaks: Outbreaks, method: str) -> tuple[Fits, Fits, Fits]:
    """The best fit of each series, its fits from every start, and those of its resamples."""
    chosen = plan.window in RULES and (outbreaks.least < outbreaks.most).any()
    rule = str(plan.window) if chosen else method
    chooser, fitter = _curve_of(plan, rule), _curve_of(plan, method)
    curves, known = (chooser[0], fitter[0]), (chooser[1], fitter[1])
    seed = plan.seed if isinstance(plan.seed, int) else np.array(plan.seed, np.uint32)
    scheme = plan.bootstrap or "poisson-gamma"
    starts, resamples = fit_windows(curves, known, outbreaks, scheme, plan.resamples, as_key(seed))
    index = np.arange(len(starts.loss)), np.lexsort((starts.loss, starts.score))[:, 0]
    return Fits(*(x[index][:, None] for x in starts)), starts, resamples


def _ruled(plan: Plan, outbreaks: Outbreaks) -> np.ndarray:
    """The fixed window, or the one that a published rule chooses."""
    if (outbreaks.least == outbreaks.most).all():
        return outbreaks.most
    return _fitted(plan, outbreaks, str(plan.window))[0].window[:, 0]


def _quantities(plan: Plan, fits: Fits) -> dict[str, np.ndarray]:
    position = np.where(np.isfinite(fits.loss), np.moveaxis(fits.position, -1, 0), np.nan)
    if plan.method == "growth":
        return dict(growth_rate=position[0] / plan.spacing)
    if plan.method == "curve":
        r0, seeds = np.exp(position)
        return _with_growth(plan, r0) | {"beta": r0 * plan.process.recovery, "I(0)": seeds}
    values = plan.ranges.values(position, np)
    return dict(R0=ode_curves.offspring(values)) | {
        name: values[name] for name in ode_curves.UNKNOWNS
    }


def _running_sums(plan: Plan, outbreaks: Outbreaks, shares: np.ndarray, checks: bool) -> Estimates:
    held = (outbreaks.least < outbreaks.most) & bool(plan.hold_window and plan.resamples)
    if plan.hold_window:
        outbreaks = outbreaks.fixed(_ruled(replace(plan, resamples=0), outbreaks))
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
    for name, lower, upper in zip(ode_curves.UNKNOWNS, ranges.lower, ranges.upper, strict=True):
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
