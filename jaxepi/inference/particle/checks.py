"""Say in plain words when a filter failed, or had too few particles."""

import math

import numpy as np
from jax import Array
from scipy import special

from jaxepi.data import calendar
from jaxepi.errors import InputError, SimulationError, listed, warn
from jaxepi.inference.particle.observing import schedule_of
from jaxepi.inference.particle.recording import Record, records_at
from jaxepi.inference.problem.model_problem import ModelProblem
from jaxepi.simulation import status

SOUND_VARIANCE, MOST_VARIANCE = 1.0, 4.0  # Of one filter's log likelihood: the aim, and the limit.
_LEAST_ESS = 3
_MANY_STRATA = 5


def mean_likelihood(estimates: np.ndarray, of_weights: float = 0) -> tuple[float, float]:
    """The log of the mean of some filters' likelihoods, and its root mean square error.

    The error is that of lognormal likelihoods with this spread, and so holds the bias. A jackknife
    would see only the gap between the best two, since noisy filters leave the mean to those.

    Args:
        of_weights: The variance that the weights show. As it passes 1, every filter misses the same
            rare paths and the spread understates the bias. Adding its square is an empirical rule.
    """
    count = len(estimates)
    value = float(special.logsumexp(estimates) - math.log(count))
    if count < 2 or value == -np.inf:
        return value, np.nan
    sd, random = (variance_of(estimates) + of_weights**2) ** 0.5, np.random.default_rng(0)
    logs = random.normal(-(sd**2) / 2, sd, (100 + 20_000 // count, count))
    return value, float(np.mean((special.logsumexp(logs, 1) - math.log(count)) ** 2) ** 0.5)


def variance_of(estimates: np.ndarray) -> float:
    """Of some filters' log likelihoods. Those that failed, or lost the epidemic, add a little."""
    if len(kept := estimates[np.isfinite(estimates)]) < 2:
        return 100.0
    middle = np.median(kept)
    kept = kept[kept >= middle - 4 * (kept.max() - middle) - 10]
    return float(kept.var(ddof=1) + 4 * (len(estimates) / len(kept) - 1))


def are_sound(records: Record, particles: int, most: float = SOUND_VARIANCE) -> bool:
    return (
        bool(np.isfinite(records.log_likelihood).all())
        and _variance_in(records, particles) <= most
        and np.median(records.ess, 0).min() >= _LEAST_ESS
    )


def variance_of_weights(records: Record, particles: int) -> float:
    """The least that a filter's log likelihood can have, among those that did not fail."""
    ess = records.ess[records.ess.all(1)]
    return float((1 / ess - 1 / particles).sum() / max(len(ess), 1))


def _variance_in(records: Record, particles: int) -> float:
    estimates = records.log_likelihood.sum(1)
    spread = variance_of(estimates) if len(estimates) > 1 else 0
    return max(variance_of_weights(records, particles), spread)


def explain_failure(whole: ModelProblem, vectors: np.ndarray, key: Array, particles: int) -> None:
    """Raise for a search that ended where filters fail. `vectors` has a row for each group."""
    for row, vector in enumerate(vectors):
        problem = whole._group(row)
        check_faults(problem, records := records_at(problem, vector, 4, key, particles))
        if failure(problem, records):
            break
    named = zip(problem._names, vector, problem._among(problem._carried), strict=True)
    values = listed((f"{name} = {x:.3g}" for name, x, carried in named if not carried), 8)
    cause = failure(problem, records) or too_few(particles, 100)
    raise InputError(
        f"The search found no values that allow the data. It ended at {values}. {cause}"
    )


def check_faults(problem: ModelProblem, records: Record) -> None:
    """Raise for the first weight that was not a number."""
    if not records.faults.any():
        return
    stop, row = np.argwhere(records.faults.T)[0]
    one, likelihood = Record(*(x[row, stop] for x in records)), problem._likelihood
    if one.status:
        cause = status.explain(int(one.status), likelihood.model)
        raise SimulationError(
            f"{one.faults:,} of the particles could not be simulated up to time "
            f"{_time(problem, stop)}. {cause}"
        )
    series = int(np.argmax(one.unsound))
    raise SimulationError(
        f"At time {_time(problem, stop)}, the noise of {problem._observed[series]._name!r} gave "
        f"NaN or infinity for {one.faults:,} of the particles: {_seen(problem, one, stop, series)}"
        ". Check its settings and `reporting`, and that `log_prob` holds for a mean of 0."
    )


def failure(problem: ModelProblem, records: Record) -> str | None:
    """Where the first filter lost all its particles, if one did."""
    if not (lost := records.log_likelihood == -np.inf).any():
        return None
    stop, row = np.argwhere(lost.T)[0]
    one = Record(*(x[row, stop] for x in records))
    due = np.flatnonzero(~np.isnan(schedule_of(problem._likelihood)[1].values[stop])).tolist()
    seen = [_seen(problem, one, stop, i) for i in [i for i in due if not one.possible[i]] or due]
    held = zip(problem._likelihood.model.compartments, one.held, strict=True)
    share = f", in {lost.any(1).sum()} of {len(lost)} filters" * (len(lost) > 1)
    return (
        f"Every particle failed at time {_time(problem, stop)}{share}: {'; '.join(seen)}. They "
        f"held {listed((f'{name} {_span(x)}' for name, x in held), 8)}. Check that value, the "
        "initial counts and the parameters. If those are right, add importation or a noise with "
        "heavier tails, or raise `particles`."
    )


def check_filters(problem: ModelProblem, records: Record, particles: int, where: str = "") -> None:
    check_faults(problem, records)
    if message := failure(problem, records):
        return warn(where + message)
    if not are_sound(records, particles, MOST_VARIANCE):
        variance, ess = _variance_in(records, particles), np.median(records.ess, 0)
        worst = f" At time {_time(problem, ess.argmin())}, only {ess.min():.2g} carried the weight."
        warn(where + too_few(particles, variance, ess.min()) + worst)


def refuse_without_blocks(problem: ModelProblem, particles: int) -> None:
    """For filters that are too noisy at the most particles, if blocks would serve the strata."""
    likelihood = problem._likelihood
    for axis, labels in likelihood.model.strata.items():
        if likelihood.blocks or len(labels) < _MANY_STRATA:
            continue
        try:
            problem._in_blocks(axis)
        except InputError:
            continue
        raise InputError(
            f"{particles:,} particles are too few, and a plain filter needs many times more for "
            f"each {axis}. Give blocks={axis!r}, which filters each apart, as an approximation. Or "
            "give `particles`, to go on all the same."
        )


def too_few(particles: int, variance: float, least_ess: float = np.inf) -> str:
    """The variance falls as 1 / count only once no particle has most of the weight.

    A filter that lost the epidemic altogether has a huge one, which tells no more than a large one.
    """
    factor = min(max(2 * variance, 10 * _LEAST_ESS / least_ess * (least_ess < _LEAST_ESS)), 100)
    unit = 10 ** math.floor(math.log10(particles * factor))
    return (
        f"{particles:,} particles are too few: a filter's log likelihood has an sd of "
        f"{variance**0.5:.2g} or more, and tends to be too low. Give "
        f"particles={math.ceil(particles * factor / unit) * unit}, or more if the model fits badly."
    )


def _time(problem: ModelProblem, stop: int | np.integer) -> str:
    return calendar.label(calendar.as_given(problem._likelihood.times[stop], problem._line.origin))


def _seen(problem: ModelProblem, record: Record, stop: int, series: int) -> str:
    value = schedule_of(problem._likelihood)[1].values[stop, series]
    name, means = problem._observed[series]._name, _span(record.means[series])
    return f"{name!r} was {value:g}, where the particles gave it a mean of {means}"


def _span(ends: np.ndarray) -> str:
    return " to ".join(dict.fromkeys(f"{x:,.0f}" if abs(x) >= 100 else f"{x:.3g}" for x in ends))
