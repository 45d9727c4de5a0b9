"""The one entry point to every estimator of Rt."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxepi.data.accepting import as_cases
from jaxepi.data.cases import Cases
from jaxepi.errors import InputError, check_level, check_names, recorded_warnings, warn
from jaxepi.inference.predictions.nowcast import Nowcast
from jaxepi.inference.rt.result import QUANTILES, RtEstimate, tails
from jaxepi.inference.rt.warnings import cautions
from jaxepi.reproduction.rt.methods import RtInputs, by_kernel, by_windows
from jaxepi.reproduction.serial_interval import SerialInterval
from jaxepi.results.base import plain

_RENEWAL = ("serial_interval", "window", "imported")
_CLINICAL = ("recovery_rate", "death_rate", "recovery_probability")
METHODS = {
    "cori": (*_RENEWAL, "prior_mean", "prior_sd"),
    "renewal": ("serial_interval", "delay", "weekday", "key"),
    "wallinga-teunis": _RENEWAL,
    "kernel": (
        *("deaths", "recovered", "population", "recovery_delay", "min_cases"),
        *("bandwidth", "one_sided", "shrinkage", *_CLINICAL),
    ),
}


def estimate_rt(
    cases: Any,
    serial_interval: SerialInterval | Sequence[float] | Mapping[str, Any] | None = None,
    *,
    method: str = "cori",
    window: int | Sequence[tuple[Any, Any]] | None = None,
    imported: Any = None,
    delay: Any = None,
    weekday: bool | None = None,
    prior_mean: float = 5.0,
    prior_sd: float = 5.0,
    deaths: Any = None,
    recovered: Any = None,
    population: Any = None,
    recovery_delay: int = 14,
    min_cases: float = 50,
    bandwidth: float | None = None,
    one_sided: bool = False,
    shrinkage: float | None = None,
    recovery_rate: float | None = None,
    death_rate: float | None = None,
    recovery_probability: float = 0.98,
    cumulative: bool = False,
    revisions: str | None = None,
    level: float = 0.95,
    key: Any = 0,
    progress: bool | None = None,
) -> RtEstimate:
    """Estimate the reproduction number over time, for one series or many at once.

    - `"cori"`: the instantaneous number (Cori et al. 2013; Thompson et al. 2019), as in EpiEstim.
      It warns if the counts scatter more than the Poisson counts that it assumes.
    - `"renewal"`: the same number, by the date of infection. Hidden infections follow the renewal
      equation, and are seen through a delay, weekdays and negative binomial noise.
    - `"wallinga-teunis"`: the number that each case goes on to infect (Wallinga & Teunis 2004).
    - `"kernel"`: a SIRD model whose rates vary in time, by the kernel estimator of Giraitis,
      Kapetanios & Yates (2014). It takes daily cases and deaths, and no serial interval.

    Only the renewal method is random. All is computed in float64 whatever JAX's settings are.

    Args:
        cases: `Cases`, a file's path, a Series, a DataFrame, or daily counts of shape `(time,)`
            or `(group, time)`. NaN is unknown, so a group that starts late begins with NaN.
            For `"renewal"` it may be a `Nowcast`, whose uncertainty then carries over.
        serial_interval: A `SerialInterval`, or probabilities for lags 0, 1, 2, ... days. The
            default is the data set's own, if it has one.
        method: One of the four above.
        window: The rows over which Rt is taken to be constant. The default spans a week: 7 for
            daily counts and 1 for weekly ones. Or a list of (first, last) dates or days.
        imported: Cases infected elsewhere, which `cases` must then leave out. As for `deaths`
            and `recovered`, a bare array is laid out as `cases` is.
        delay: For `"renewal"`, from infection to the count: a `Delay`, daily probabilities, or a
            SciPy or NumPyro distribution. The default is none.
        weekday: For `"renewal"`, whether to estimate a factor for each day of the week. The default
            is to do so given three weeks of daily counts.
        prior_mean: The mean of the gamma prior on Rt, for `"cori"`.
        prior_sd: Its standard deviation.
        deaths: For `"kernel"`, as are the arguments down to `recovery_probability`.
        recovered: Reported recoveries, in place of the proxy that `recovery_delay` sets.
        population: One number, one for each group in order, or a mapping from group to number.
        recovery_delay: The days after which a case has recovered or died.
        min_cases: Use the days from this cumulative count on.
        bandwidth: The kernel's sd in days. The default is (the number of days used) ** 0.4.
        one_sided: Use no later day for any estimate, so that new data never revise it.
        shrinkage: The weight, from 0 to 1, of the clinical rates nu = `recovery_rate` ×
            `recovery_probability` and mu = `death_rate` × (1 − `recovery_probability`). 0 is
            the plain estimator. The default is 0.5 with the proxy, and 0 with `recovered`.
        recovery_rate: Per day, among those who recover. The default is 1 / `recovery_delay`.
        death_rate: Per day, among those who die, with the same default.
        recovery_probability: The share of cases who recover.
        cumulative: Whether the counts are running totals.
        revisions: What to do where a total falls: see `Cases.incidence`. The default is
            `"backward"`, or `"forward"` if `one_sided`.
        level: The level of the equal-tailed intervals.
        key: A JAX key or a seed, for the renewal method's draws.
        progress: Show a progress bar. The default is to do so for long work on a terminal.

    Returns:
        An estimate for each time of `cases`, dated at its window's end, or by `"renewal"` for
        each day. Where there is none it is NaN, and a note says why.
    """
    given = dict(locals())
    check_names("method", [method], METHODS)
    check_level(level)
    _refuse_idle_options(given)
    revisions = revisions or ("forward" if one_sided else "backward")
    probabilities = tuple(sorted({*QUANTILES.values(), *tails(level)}))
    with recorded_warnings() as warnings:
        counts, others = _counts(cases, cumulative, method)
        inputs = RtInputs(
            counts, cumulative, revisions, probabilities, progress, tails(level), others
        )
        options, axes = {name: given[name] for name in METHODS[method]}, counts
        if method == "renewal":
            from jaxepi.reproduction.rt.by_infection import by_infection  # Only this needs JAX.

            found, own, axes = by_infection(inputs, **options)
        else:
            found, own = (by_kernel if method == "kernel" else by_windows)(inputs, **options)
        shared = dict(cumulative=counts.cumulative, revisions=revisions, level=level)
        settings = plain(dict(method=method) | own | shared)
        for message in cautions(found, axes.times, counts.groups, settings):
            warn(message)
    return RtEstimate._of(found, axes, probabilities, settings, warnings)


def _counts(cases: Any, cumulative: bool, method: str) -> tuple[Cases, np.ndarray | None]:
    if not isinstance(cases, Nowcast):
        return as_cases(cases, cumulative), None
    if method != "renewal":
        raise InputError(
            "Only method='renewal' can carry a nowcast's uncertainty. Use that, or give the counts "
            "up to a day that is complete."
        )
    return cases._completed()


def _refuse_idle_options(given: Mapping[str, Any]) -> None:
    """An option that would change nothing shows that the user expects something else."""
    method, defaults = given["method"], estimate_rt.__kwdefaults__ or {}

    def is_set(name: str) -> bool:
        default, value = defaults.get(name), given[name]
        if default is None or not isinstance(value, int | float):
            return value is not None
        return value != default

    for other, names in METHODS.items():
        if idle := [name for name in names if name not in METHODS[method] and is_set(name)]:
            raise InputError(
                f"`{idle[0]}` goes with the method {other!r}, and means nothing to {method!r}. "
                "Leave it out, or change the method."
            )
    if is_set("recovered") and is_set("recovery_delay"):
        raise InputError("`recovery_delay` stands in for `recovered`. Give only one of them.")
    unshrunk = is_set("recovered") and not is_set("shrinkage")
    if unshrunk and (idle := [name for name in _CLINICAL if is_set(name)]):
        raise InputError(f"With `recovered`, `{idle[0]}` has no effect unless you set `shrinkage`.")
