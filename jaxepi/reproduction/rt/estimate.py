"""The one entry point to every estimator of Rt."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jaxepi.data.accepting import as_cases
from jaxepi.errors import InputError, check_level, recorded_warnings, warn
from jaxepi.inference.predictions import Nowcast
from jaxepi.inference.rt.notes import cautions
from jaxepi.inference.rt.result import RtEstimate
from jaxepi.reproduction.arguments import defaults_of, own_settings
from jaxepi.reproduction.rt.counts import Estimated, RtInputs
from jaxepi.reproduction.rt.kernel import kernel
from jaxepi.reproduction.rt.windows import cori, wallinga_teunis
from jaxepi.reproduction.serial_interval import SerialInterval
from jaxepi.results.base import plain


def _renewal(
    inputs: RtInputs,
    *,
    serial_interval: Any = None,
    delay: Any = None,
    weekday: bool | None = None,
    imported: Any = None,
    key: Any = 0,
) -> Estimated:
    from jaxepi.reproduction.rt.renewal import by_infection  # Only this method needs JAX.

    return by_infection(inputs, serial_interval, delay, weekday, imported)


METHODS: dict[str, Callable[..., Estimated]] = {
    "renewal": _renewal,
    "cori": cori,
    "wallinga-teunis": wallinga_teunis,
    "kernel": kernel,
}


def method_for(settings: Mapping[str, Any]) -> str:
    """The default, unless a setting is Cori's and not also its own."""
    windowed = defaults_of(cori).keys() - defaults_of(_renewal).keys()
    return "renewal" if all(settings.get(name) is None for name in windowed) else "cori"


def estimate_rt(
    cases: Any,
    serial_interval: SerialInterval | Sequence[float] | Mapping[str, Any] | None = None,
    *,
    method: str | None = None,
    cumulative: bool = False,
    revisions: str | None = None,
    level: float = 0.95,
    progress: bool | None = None,
    **settings: Any,
) -> RtEstimate:
    """Estimate the reproduction number over time, for one series or many at once.

    - `"renewal"`: the instantaneous number, by the date of infection. Hidden infections follow the
      renewal equation, and are seen through a delay, weekdays and negative binomial noise.
    - `"cori"`: the same number in windows (Cori et al. 2013; Thompson et al. 2019), as in EpiEstim,
      with a quasi-Poisson interval.
    - `"wallinga-teunis"`: the number that each case goes on to infect (Wallinga & Teunis 2004).
    - `"kernel"`: a SIRD model whose rates vary in time, by the kernel estimator of Giraitis,
      Kapetanios & Yates (2014). It takes daily cases and deaths, and no serial interval.

    No method is random. All is computed in float64 whatever JAX's settings are.

    Args:
        cases: `Cases`, a file's path, a Series, a DataFrame, or daily counts of shape `(time,)`
            or `(group, time)`. NaN is unknown, so a group that starts late begins with NaN.
            For `"renewal"` it may be a `Nowcast`, whose uncertainty then carries over.
        serial_interval: A `SerialInterval`, or probabilities for lags 0, 1, 2, ... days. The
            default is the data set's own, if it has one.
        method: One of the four above. The default is `"renewal"`, or `"cori"` given `window`,
            `prior_mean`, `prior_sd` or `overdispersion`.
        cumulative: Whether the counts are running totals.
        revisions: What to do where a total falls: see `Cases.incidence`. The default is
            `"backward"`, or `"forward"` if `one_sided`.
        level: The level of the equal-tailed intervals.
        progress: Show a progress bar. The default is to do so for long work on a terminal.
        **settings: The method's own, from those below. Another method's is refused.

    Keyword Args:
        window: For `"cori"` and `"wallinga-teunis"`, the rows over which Rt is taken to be
            constant. The default spans a week: 7 for daily counts and 1 for weekly ones. Or a
            list of (first, last) dates or days.
        imported: Cases infected elsewhere, which `cases` must then leave out. It is not for
            `"kernel"`. As for `deaths` and `recovered`, a bare array is laid out as `cases` is.
        delay: For `"renewal"`, from infection to the count: a `Delay`, daily probabilities, or a
            SciPy or NumPyro distribution. The default is none.
        weekday: For `"renewal"`, whether to estimate a factor for each day of the week. The default
            is to do so given three weeks of daily counts.
        prior_mean: The mean of the gamma prior on Rt, for `"cori"`.
        prior_sd: Its standard deviation. Both default to 5.
        overdispersion: For `"cori"`, whether the interval allows for the dispersion that the counts
            show. The default is to do so. `False` gives EpiEstim's numbers.
        deaths: For `"kernel"`, as are the arguments down to `recovery_probability`.
        recovered: Reported recoveries, in place of the proxy that `recovery_delay` sets.
        population: One number, one for each group in order, or a mapping from group to number.
        recovery_delay: The days after which a case has recovered or died. The default is 14.
        min_cases: Use the days from this cumulative count on. The default is 50.
        bandwidth: The kernel's sd in days. The default, `"auto"`, is the widest whose bias is small
            beside its noise. `"published"` is (the number of days used) ** 0.4.
        one_sided: Use no later day for any estimate, so that new data never revise it.
        shrinkage: The weight, from 0 to 1, of the clinical rates nu = `recovery_rate` ×
            `recovery_probability` and mu = `death_rate` × (1 − `recovery_probability`). 0 is
            the plain estimator. The default is 0.5 with the proxy, and 0 with `recovered`.
        recovery_rate: Per day, among those who recover. The default is 1 / `recovery_delay`.
        death_rate: Per day, among those who die, with the same default.
        recovery_probability: The share of cases who recover. The default is 0.98.
        key: The renewal method accepts one, and has no use for it.

    Returns:
        An estimate for each time of `cases`, dated at its window's end, or by `"renewal"` for
        each day. Where there is none it is NaN, and a note says why.
    """
    method = method_for(settings) if method is None else method
    settings = own_settings(method, METHODS, dict(serial_interval=serial_interval) | settings)
    check_level(level)
    revisions = revisions or ("forward" if settings.get("one_sided") else "backward")
    if isinstance(cases, Nowcast) and method != "renewal":
        raise InputError(
            "Only method='renewal' can carry a nowcast's uncertainty. Use that, or give the counts "
            "up to a day that is complete."
        )
    with recorded_warnings() as warnings:
        if isinstance(cases, Nowcast):
            counts, others = cases._completed()
        else:
            counts, others = as_cases(cases, cumulative), None
        inputs = RtInputs(counts, cumulative, revisions, level, progress, others)
        arrays, own, axes = METHODS[method](inputs, **settings)
        shared = dict(cumulative=counts.cumulative, revisions=revisions, level=level)
        settings = plain(dict(method=method) | own | shared)
        for message in cautions(arrays, axes.times, counts.groups, settings):
            warn(message)
    return RtEstimate._of(arrays, axes, inputs.probabilities, settings, warnings)
