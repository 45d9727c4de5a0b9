"""R0 from the early counts of an outbreak."""

from collections.abc import Mapping
from typing import Any, Literal

import jax
import numpy as np

from jaxepi.data.accepting import as_cases
from jaxepi.data.cases import warn_if_monthly
from jaxepi.errors import InputError, check_level, listed, recorded_warnings, warn
from jaxepi.inference.optimize.resampling import TOO_NARROW
from jaxepi.models.model import Model
from jaxepi.reproduction.arguments import populations
from jaxepi.reproduction.r0.methods import estimated
from jaxepi.reproduction.r0.plan import plan_of
from jaxepi.reproduction.r0.result import R0Estimate
from jaxepi.runtime.blocks import progress_bar
from jaxepi.runtime.tracing import under_trace


def estimate_r0(
    cases: Any,
    *,
    method: Literal["calibrated", "growth", "curve", "extended", "sequential"] = "calibrated",
    infectious_period: float | None = None,
    latent_period: float | None = None,
    infectious_shape: float | None = None,
    latent_shape: float | None = None,
    population: Any = None,
    window: int | Literal["auto", "growth", "curve", "extended"] = "auto",
    min_window: int | None = None,
    start: Any = None,
    cumulative: bool = False,
    level: float = 0.95,
    overdispersion: bool | float | None = None,
    bootstrap: Literal["poisson-gamma", "poisson-poisson", "poisson"] | None = None,
    resamples: int | None = None,
    hold_window: bool = False,
    prior: Any = None,
    max_r0: float | None = None,
    generation_interval: Any = None,
    model: Model | None = None,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    key: Any = 0,
    progress: bool | None = None,
) -> R0Estimate:
    """Estimate R0 from the new cases at the beginning of an outbreak, or of each of many.

    A series begins at its first case, and its first `window` rows are used. The work is done in
    float64, whatever JAX is set to.

    Args:
        cases: `Cases`, a file's path, a Series, or an array of shape `(time,)` or `(group, time)`.
            NaN is an unknown count. For weekly counts, give dates or `Cases(counts, spacing=7)`.
        method: `"calibrated"` uses the likelihood of each count given the past under a branching
            process, and its intervals cover as they claim. `"growth"`, `"curve"` and `"extended"`
            fit an exponential, the SIR or SEIR equations, and the `influenza` model to the running
            sums (Chowell, Nishiura & Bettencourt 2007). `"sequential"` is the Bayesian update of
            Bettencourt & Ribeiro (2008).
        infectious_period: The mean days from becoming infectious to recovery or death.
        latent_period: The mean days from infection to becoming infectious. Without it the model is
            SIR, and with it SEIR.
        infectious_shape: For `"calibrated"` and `"growth"`, the gamma shape of that period, which
            is (mean / sd)². The default, 1, is exponential.
        latent_shape: Likewise.
        population: Its size, or one for each group, so as to allow for the loss of susceptibles.
            The default is a data set's own, or else no limit.
        window: A number of rows, `"auto"` for the method's own rule, or the name of a published
            method for its chi-square rule. The sequential method's own rule is that of `"growth"`.
        min_window: The fewest rows that a rule may choose. The default is 10 days, or 4 rows.
        start: Leave out the counts before this day or date.
        cumulative: Whether the counts are running totals.
        level: The level of the equal-tailed intervals.
        overdispersion: Noise in reporting: a true count m is reported with the variance
            `m + overdispersion * m**2`, so it is 1 over `NegativeBinomial`'s `dispersion`.
            By default the calibrated method weighs exact counts against noisy ones; `True`
            estimates the noise and `False` rules it out. For the sequential method, a number
            gives the negative binomial.
        bootstrap: How `"growth"`, `"curve"` and `"extended"` redraw the counts. The default is
            `"poisson-gamma"`. A rule chooses the window afresh in each resample.
        resamples: How many: by default 1,000, or 200 with the extended model. 0 gives no interval.
        hold_window: Let the rule choose the window once, on the counts themselves, and use it in
            every resample, as Chowell et al. did. The interval then leaves out that choice.
        prior: For the sequential method: `(mean, sd)` of a normal, by default `(2, 1)`; `"flat"`;
            a SciPy or NumPyro distribution; or a function that gives the density of R0.
        max_r0: The end of the sequential method's grid, which runs from 0. The default is 4.
        generation_interval: For `"calibrated"` and `"growth"`, in place of the periods: a
            `SerialInterval`, daily probabilities, or a SciPy distribution of days.
        model: For `"growth"`, in place of the periods: any declaration, whose infection flows are
            scaled together until it grows as the counts do.
        parameters: Those of `model`. For the extended model, a number fixes and a `Free` bounds
            `beta`, `q`, `rho`, `gamma1`, `alpha`, `E(0)` or `I(0)`; `cfp` and `mu` default to 0.
        initial: The population of `model`, as for `jaxepi.r0`.
        key: A JAX key or a seed, for the resamples.
        progress: Whether to show a progress bar. The default is to show it on a terminal.

    Raises:
        InputError: If an option is wrong, or no series has an estimate. If only some have none,
            they hold NaN, and a warning says why.
    """
    check_level(level)
    if under_trace():
        raise InputError(
            "estimate_r0 cannot run under jit or vmap. Give counts of shape (group, time)."
        )
    with recorded_warnings() as warnings:
        series = as_cases(cases, cumulative).incidence().between(start)
        warn_if_monthly(series)
        options: dict[str, Any] = dict(
            infectious_period=infectious_period, latent_period=latent_period
        )
        options |= dict(window=window, min_window=min_window, overdispersion=overdispersion)
        options |= dict(bootstrap=bootstrap, resamples=resamples, prior=prior, max_r0=max_r0)
        options |= dict(generation_interval=generation_interval, hold_window=hold_window)
        options |= dict(infectious_shape=infectious_shape, latent_shape=latent_shape)
        options |= dict(model=model, parameters=parameters, initial=initial)
        with jax.enable_x64(True):
            plan = plan_of(series.spacing, method, key, **options)
        counts, people = np.atleast_2d(series.counts), populations(population, series)
        with progress_bar("Estimating R0", len(counts), progress) as advance:
            found = estimated(plan, counts, people, [level], advance=advance)
        _report(found.details["refusal"], found.cautions, series.groups)
        if plan.bootstrap == "poisson" and plan.resamples:
            warn(TOO_NARROW)
    return R0Estimate(plan, series, people, found, level, warnings)


def _report(
    refusals: np.ndarray, cautions: Mapping[str, np.ndarray], groups: tuple[str, ...] | None
) -> None:
    def about(which: np.ndarray) -> str:
        if groups is None:
            return ""
        return f"Series {listed([groups[i] for i in np.flatnonzero(which)])}: "

    if all(refusals):
        raise InputError(about(refusals == refusals[0]) + refusals[0])
    for reason in dict.fromkeys(filter(None, refusals)):
        warn(f"{about(refusals == reason)}no estimate. {reason}")
    for text, which in cautions.items():
        if which.any():
            warn(about(which) + text)
