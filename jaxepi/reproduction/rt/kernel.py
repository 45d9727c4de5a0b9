"""SIRD rates that vary in time, by the kernel estimator of Giraitis, Kapetanios & Yates (2014)."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxepi.data.cases import Cases
from jaxepi.data.revisions import carried, steadied
from jaxepi.errors import InputError, check_count, checked_number, warn
from jaxepi.inference.rt.notes import MANY_AT_THE_START, Note, first_note, is_wide, spans
from jaxepi.reproduction.arguments import populations
from jaxepi.reproduction.rt.counts import (
    Arrays,
    Estimated,
    Incidence,
    RtInputs,
    mark_revised,
    weekly_totals,
)
from jaxepi.reproduction.rt.running_sums import banded_sums, bridged, delayed, fixed_sums

_RECOVERY_DELAY, _RECOVERY_PROBABILITY, _SHRINKAGE = 14, 0.98, 0.5
_EXPONENT = 0.4
# Limits on the squared change from doubling a bandwidth, in standard errors: on its mean, which is
# 0.24 for noise alone, and on one day's.
_TOLERATED, _LARGEST_SQUARE = 1.2, 25
_REACH = 8.5  # Bandwidths beyond which a weight is lost in rounding.
_LEAST_WEIGHT = 0.01  # With less, no usable day lies within three bandwidths.
_UNSETTLED = 2.0  # Bandwidths within which a day noticeably moves an estimate.
_IMPLAUSIBLE = 20  # An Rt beyond that of measles comes of dividing by almost no removals.
_ROUNDING = 1e-12  # Of the running total; fewer active cases than that are none.


class Totals(NamedTuple):
    """Running totals with gaps bridged, shape `(series, time)`.

    Attributes:
        guessed: Where the rise since the day before is not known.
    """

    values: np.ndarray
    guessed: np.ndarray


@dataclass(frozen=True)
class Smoothing:
    """The settings of the method, as `estimate_rt` describes them."""

    recovery_delay: int
    min_cases: float
    bandwidth: float | str
    one_sided: bool
    shrinkage: float
    recovery_rate: float
    death_rate: float
    recovery_probability: float

    def first_days(self, cases: np.ndarray) -> np.ndarray:
        """The row at which each series reaches `min_cases`; past the end if it never does."""
        reached = cases >= self.min_cases * (1 - _ROUNDING)
        return np.where(reached.any(-1), reached.argmax(-1), cases.shape[-1])

    def bandwidths(self, days: int) -> np.ndarray:
        """One for each day, or the widest to choose. One-sided, only the days so far count."""
        if not isinstance(self.bandwidth, str):
            return np.full(days, self.bandwidth)
        return (np.arange(1.0, days + 1) if self.one_sided else np.full(days, days)) ** _EXPONENT


def kernel(
    inputs: RtInputs,
    *,
    deaths: Any = None,
    recovered: Any = None,
    population: Any = None,
    recovery_delay: int = _RECOVERY_DELAY,
    min_cases: float = 50,
    bandwidth: float | str = "auto",
    one_sided: bool = False,
    shrinkage: float | None = None,
    recovery_rate: float | None = None,
    death_rate: float | None = None,
    recovery_probability: float = _RECOVERY_PROBABILITY,
) -> Estimated:
    """Check the settings, which `estimate_rt` describes, and estimate every series."""
    check_count("recovery_delay", recovery_delay)
    if recovered is not None and recovery_delay != _RECOVERY_DELAY:
        raise InputError("`recovery_delay` stands in for `recovered`. Give only one of them.")
    survival = checked_number("recovery_probability", recovery_probability, least=0, most=1)
    clinical = dict(recovery_rate=recovery_rate, death_rate=death_rate)
    changed = [name for name, rate in clinical.items() if rate is not None]
    changed += ["recovery_probability"] * (survival != _RECOVERY_PROBABILITY)
    if shrinkage is None:
        if recovered is not None and changed:
            raise InputError(
                f"With `recovered`, `{changed[0]}` has no effect unless you set `shrinkage`."
            )
        shrinkage = _SHRINKAGE if recovered is None else 0.0
    if not (isinstance(bandwidth, str) and bandwidth in ("auto", "published")):
        rule = "at least 0.5 days, or 'auto' or 'published'"
        bandwidth = checked_number("bandwidth", bandwidth, rule, least=0.5)
    smoothing = Smoothing(
        recovery_delay=int(recovery_delay),
        min_cases=checked_number("min_cases", min_cases),
        bandwidth=bandwidth,
        one_sided=bool(one_sided),
        shrinkage=checked_number("shrinkage", shrinkage, least=0, most=1),
        recovery_probability=survival,
        **{
            name: 1 / int(recovery_delay) if rate is None else checked_number(name, rate)
            for name, rate in clinical.items()
        },
    )
    cases = inputs.cases
    if cases.spacing != 1:
        raise InputError(
            f"The kernel method needs daily counts, but these are {cases.spacing:g} days apart. "
            "Use the method 'cori'."
        )
    if deaths is None:
        raise InputError("The kernel method needs `deaths`. With cases alone, use 'cori'.")
    given = dict(cases=cases, deaths=inputs.aligned("deaths", deaths))
    if recovered is not None:
        given["recovered"] = inputs.aligned("recovered", recovered)
    series = {name: Incidence.of(counts, inputs.revisions) for name, counts in given.items()}
    inside = spans(np.atleast_2d(cases.counts))
    weekly = weekly_totals(series["cases"].new) & inside
    # Bridging the blanks between weekly reports would count each week seven times.
    new = {name: np.where(weekly, np.nan_to_num(x.new), x.new) for name, x in series.items()}
    totals = {
        name: _running_totals(counts, new[name], inside, inputs.revisions)
        for name, counts in given.items()
    }
    sizes = _finite_populations(population, cases, totals["cases"].values.max(-1))
    _check_removals(totals, cases)

    def work(rows: np.ndarray) -> Arrays:
        some = {name: Totals(x.values[rows], x.guessed[rows]) for name, x in totals.items()}
        part = _sird(sizes[rows, None], inside[rows], smoothing, inputs.probabilities, **some)
        part["note"][weekly[rows]] = Note.WEEKLY_TOTALS
        for incidence in series.values():
            if incidence.changed is not None:
                mark_revised(part["note"], incidence.changed[rows])
        return part

    order = np.argsort(smoothing.first_days(totals["cases"].values), kind="stable")
    arrays = inputs.in_pieces(work, order) | series["cases"].arrays()
    sizes_by_name = dict(zip(cases.groups, sizes, strict=True)) if cases.groups else sizes[0]
    settings = dict(population=sizes_by_name) | asdict(smoothing)
    if recovered is not None:
        del settings["recovery_delay"]
    return Estimated(arrays, settings, cases)


def _running_totals(cases: Cases, new: np.ndarray, inside: np.ndarray, revisions: str) -> Totals:
    """Totals that agree with `new`, and keep what a gap or a late start holds."""
    guessed = np.isnan(new) & inside
    if not cases.cumulative:
        return Totals(np.cumsum(bridged(new), -1), guessed)
    given = np.atleast_2d(cases.counts)
    steady = np.where(np.isnan(given), np.nan, steadied(given, revisions))
    return Totals(np.where(spans(given), bridged(steady), carried(steady)), guessed)


def _finite_populations(population: Any, cases: Cases, most_cases: np.ndarray) -> np.ndarray:
    """One size for each series, shape `(series,)`, each above its `most_cases`."""
    if np.isnan(sizes := populations(population, cases)).any():
        raise InputError("The kernel method needs `population`, the number of people.")
    if (over := most_cases >= sizes).any():
        row = int(np.argmax(over))
        place = f" in {cases.groups[row]}" if cases.groups else ""
        hint = "" if cases.cumulative else " If the counts are running totals, set `cumulative`."
        raise InputError(
            f"The cases{place} add up to {most_cases[row]:,.0f}, which leaves nobody susceptible "
            f"in a `population` of {sizes[row]:,.0f}. Check the population.{hint}"
        )
    return sizes


def _check_removals(totals: dict[str, Totals], cases: Cases) -> None:
    removed = sum(total.values[:, -1] for name, total in totals.items() if name != "cases")
    if (over := removed > totals["cases"].values[:, -1] * (1 + 1e-9)).any():
        place = f" in {cases.groups[np.argmax(over)]}" if cases.groups else ""
        warn(
            f"More people have {'recovered or ' * ('recovered' in totals)}died{place} than were "
            "ever cases. Check the columns, and that all are running totals or all new counts."
        )


def _sird(
    population: np.ndarray,
    inside: np.ndarray,
    smoothing: Smoothing,
    probabilities: tuple[float, ...],
    cases: Totals,
    deaths: Totals,
    recovered: Totals | None = None,
) -> Arrays:
    """Rt with its band, the three rates per day, and the four compartments.

    Args:
        population: Shape `(series, 1)`.
        inside: Each series' span, shape `(series, time)`.

    Returns:
        Arrays of shape `(series, time)`, and `quantiles` with one more axis.
    """
    if recovered is None:
        removed = Totals(*(delayed(part, smoothing.recovery_delay) for part in cases))
    else:
        removed = Totals(recovered.values + deaths.values, recovered.guessed | deaths.guessed)
    susceptible, active = population - cases.values, cases.values - removed.values
    share = susceptible / population

    # Day j's ratios are stored at j + 1, the day on which they become known.
    guessed = cases.guessed | deaths.guessed | removed.guessed
    infectious = active > _ROUNDING * cases.values
    usable = delayed(infectious, 1) & ~guessed
    per_active = np.divide(1, delayed(active, 1), np.zeros(active.shape), where=usable)
    per_contact = np.divide(per_active, delayed(share, 1), np.zeros(active.shape), where=usable)
    rises = np.diff([cases.values, removed.values, deaths.values], prepend=0)
    ratios = rises * [per_contact, per_active, per_active]

    shape = active.shape
    names = ("value", "beta", "nu", "mu", "bandwidth", "weight", "root_sd")
    arrays = {name: np.full(shape, np.nan) for name in names}
    first = smoothing.first_days(cases.values)
    stop = shape[1] - inside[:, ::-1].argmax(-1)
    for begin, end in {span for span in zip(first, stop, strict=True) if span[0] < span[1]}:
        part = np.flatnonzero((first == begin) & (stop == end)), slice(begin, end)
        widths = smoothing.bandwidths(end - begin)
        days = np.stack([usable[part], *ratios[:, *part], per_contact[part], per_active[part]])
        days[..., 0] = 0  # These are the ratios of the day before the first.
        smoothed = partial(_smoothed, days, share[part], smoothing, recovered is None)
        with np.errstate(divide="ignore", invalid="ignore"):
            chosen = smoothing.bandwidth == "auto"
            rates = _chosen(smoothed, widths, smoothing.one_sided) if chosen else smoothed(widths)
        for name, values in rates.items():
            arrays[name][part] = values

    root_sd, weight = arrays.pop("root_sd"), np.nan_to_num(arrays.pop("weight"))
    reach = _UNSETTLED * np.nan_to_num(arrays["bandwidth"])
    root = np.sqrt(arrays["value"])
    arrays["sd"] = np.hypot(2 * root * root_sd, np.sqrt(2) * root_sd**2)
    quantiles = np.maximum(root[..., None] + root_sd[..., None] * special.ndtri(probabilities), 0)
    unweighted = weight < _LEAST_WEIGHT
    # The proxy cannot tell when cases from before the series recover.
    opening = inside.argmax(-1)[:, None]
    cut_off = np.take_along_axis(cases.values, opening, -1) >= MANY_AT_THE_START
    unseen = cut_off & (np.arange(shape[1]) < opening + smoothing.recovery_delay + reach)
    unsettled = stop[:, None] - 1 - np.arange(shape[1]) < reach
    notes = first_note(
        shape,
        (Note.MISSING, ~inside),
        (Note.NO_CASES, cases.values == 0),
        (Note.TOO_EARLY, np.arange(shape[1]) < first[:, None] + unweighted),
        (Note.MISSING, unweighted & guessed),
        (Note.NO_CASES, unweighted),
        (Note.NO_REMOVALS, ~np.isfinite(arrays["value"])),
        (Note.FEW_REMOVALS, arrays["value"] > _IMPLAUSIBLE),
        (Note.UNSEEN_PAST, unseen & (recovered is None)),
        (Note.GAP, guessed),
        (Note.IMPRECISE, ~infectious | is_wide(arrays["value"], arrays["sd"])),
        (Note.PROVISIONAL, unsettled & (not smoothing.one_sided)),
    )
    states = dict(S=susceptible, I=active, R=removed.values - deaths.values, D=deaths.values)
    arrays |= {name: np.where(inside, values, np.nan) for name, values in states.items()}
    return arrays | dict(quantiles=quantiles**2, note=notes)


def _chosen(
    smoothed: Callable[[np.ndarray], Arrays], widest: np.ndarray, one_sided: bool
) -> Arrays:
    """At the widest bandwidth whose bias is small beside its noise, in the manner of Lepski (1990).

    The bias shows in how far an estimate moves when its bandwidth is doubled, and what is left of
    it joins the standard error. One-sided, each day chooses from the days up to it.
    """
    # One-sided, the bias is a lag, and so goes with the bandwidth and not with its square. Under
    # three days that form would follow the weekdays.
    narrowest, growth = (3.0, 2) if one_sided else (1.5, 4)
    count = max(int(2 * np.log2(widest.max() / narrowest)) + 1, 1)
    tried = [smoothed(np.full(len(widest), narrowest * 2 ** (i / 2))) for i in range(count + 2)]
    chosen, going = tried[0], np.ones((), bool)
    for own, doubled in zip(tried, tried[2:], strict=False):
        change = np.nan_to_num(doubled["value"] ** 0.5 - own["value"] ** 0.5)
        excess = np.nan_to_num(
            np.minimum((change / own["root_sd"]) ** 2, _LARGEST_SQUARE) - _TOLERATED
        )
        excess = excess.cumsum(1) if one_sided else excess.sum(1, keepdims=True)
        own["root_sd"] = np.hypot(own["root_sd"], change / (growth - 1))
        going = going & (excess <= 0) & (own["bandwidth"] <= widest)
        chosen = {name: np.where(going, x, chosen[name]) for name, x in own.items()}
    return chosen


def _smoothed(
    days: np.ndarray, share: np.ndarray, smoothing: Smoothing, proxy: bool, widths: np.ndarray
) -> Arrays:
    """The rates and Rt, the total weight behind them, and the standard error of √Rt."""
    usable, daily_beta, daily_removal, _, per_contact, per_active = days
    weight, *sums = _kernel_sums(days[:4], widths, smoothing.one_sided)
    beta, removal, death = (np.where(weight < _LEAST_WEIGHT, np.nan, x / weight) for x in sums)
    kept, survival = 1 - smoothing.shrinkage, smoothing.recovery_probability
    clinical_nu = smoothing.shrinkage * smoothing.recovery_rate * survival
    clinical_mu = smoothing.shrinkage * smoothing.death_rate * (1 - survival)
    exit_rate = kept * removal + clinical_nu + clinical_mu
    gain = np.where(exit_rate > 0, share / exit_rate, np.nan)

    off_beta = usable * np.nan_to_num(daily_beta - beta)
    off_removal = usable * np.nan_to_num(daily_removal - removal)
    terms = np.stack([off_beta**2, off_beta * off_removal, off_removal**2, per_contact, per_active])
    of_beta, of_both, of_removal, by_contact, by_active = (
        _kernel_sums(terms, widths, smoothing.one_sided, power=2) / weight**2
    )
    # The delta method, over beta so that it stays finite as beta falls to 0. Few residuals can
    # understate the noise, so it is never taken to be less than that of Poisson counts.
    pull = kept / exit_rate
    scatter = np.where(beta > 0, of_beta / beta, 0) - 2 * pull * of_both
    scatter += pull**2 * beta * of_removal
    by_removal = pull**2 * beta * removal * by_active
    variance = np.maximum(scatter, by_contact + by_removal)
    if proxy:
        # A chance rise in cases also lowers the proxy's removal rate for days afterwards. Same-day
        # residuals cannot show that, so the two errors are taken to add in full.
        variance *= 1 + 2 * np.sqrt(by_contact * by_removal) / (by_contact + by_removal)
    root_sd = np.sqrt(gain * variance) / 2
    nu, mu = kept * (removal - death) + clinical_nu, kept * death + clinical_mu
    rates = dict(value=beta * gain, beta=beta, nu=nu, mu=mu, weight=weight, root_sd=root_sd)
    return rates | dict(bandwidth=np.broadcast_to(widths, beta.shape))


def _kernel_sums(
    rows: np.ndarray, widths: np.ndarray, one_sided: bool, power: int = 1
) -> np.ndarray:
    """At each day t, the sum of day j's entry, stored at j + 1, under the weight of t − j."""
    behind = min(int(_REACH * widths.max() / np.sqrt(power)) + 1, len(widths))

    def gaussian(offsets: np.ndarray, width: np.ndarray) -> np.ndarray:
        return np.exp(-power / 2 * ((offsets - 1) / width) ** 2)

    if widths[0] == widths[-1]:
        offsets = np.arange(-behind, 1 if one_sided else behind + 2)
        return fixed_sums(rows, gaussian(offsets, widths[0]), behind)

    def growing(times: np.ndarray) -> np.ndarray:
        offsets = np.arange(times[0] - behind, times[-1] + 1) - times[:, None]
        # The floor spares the processor subnormal numbers, which are slow.
        near = (offsets <= 0) & (offsets >= -_REACH * widths[times, None] - 1)
        return np.where(near, gaussian(np.where(near, offsets, 0), widths[times, None]), 0)

    return banded_sums(rows, growing, behind, 0)
