"""The Kalman filter of the linear noise approximation (Fearnhead, Giagos & Sherlock 2014).

Its state is a particle's: the counts, and the sums that the observations need. At each time of the
data the mean restarts from the filtered counts, so that it never strays far from the epidemic.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxepi.errors import InputError
from jaxepi.inference.particle.bootstrap import Dynamics
from jaxepi.inference.particle.observing import TimeStep, schedule_of
from jaxepi.inference.problem.likelihood import Filter, Likelihood, Prediction
from jaxepi.inference.problem.series import Series
from jaxepi.inference.problem.unknowns import Values
from jaxepi.models import dynamics
from jaxepi.models.inputs import conditions_hold
from jaxepi.observation.noise import (
    NegativeBinomial,
    OneStepAhead,
    Poisson,
    Signal,
    floored,
    has_variance,
)
from jaxepi.observation.observed import Observed
from jaxepi.runtime.batching import PerReplicate, map_marked, replicate_count
from jaxepi.runtime.sharding import run_each
from jaxepi.runtime.tracing import float_type, is_traced, under_trace
from jaxepi.simulation import linear_noise, status
from jaxepi.simulation.linear_noise import LNA, TO_A_FILTER, Moments, apart
from jaxepi.simulation.process import Job, Path, check_job
from jaxepi.simulation.timing import check_resolution

_FIRST_STEP, _SHORTEST_STEP = 0.5, 2.0**-9  # In days.
_ACCURATE, _STABLE = 0.5, 1.4  # A step times the fastest rate.
_MOST_VARIATION = 1 / 3  # An sd over its mean, as for a Poisson count of nine.


class Update(NamedTuple):
    """At one stop. `means`, `hidden` and `variances` have an entry for each series or band.

    Attributes:
        flows: Given the state at the stop before.
        transition: The Jacobian of the new state and the means, in the old state and the flows.
        gains: Of the new state and the means, for each value in turn.
        innovations: The values less their `means`, or 0 where there is none.
        hidden: The part of the `variances` that is the epidemic's, and not the noise's.
    """

    flows: Moments
    transition: Array
    gains: Array
    innovations: Array
    means: Array
    hidden: Array
    variances: Array
    counts: Array


class Kalman(Filter):
    """The times of a filter.

    Attributes:
        schedule: Its values are 0 where one is due, whatever the data.
        stops: For each series, the stop of each of its times.
        edges: The ends of the steps, before any are cut at a schedule's break.
        ends: Which of those is each stop's.
    """

    schedule: TimeStep
    stops: tuple[Any, ...]
    edges: Any
    ends: Any
    step: float = eqx.field(static=True)

    @classmethod
    def of(cls, likelihood: Likelihood, step: float) -> "Kalman":
        blank = tuple(
            replace(x, values=np.zeros(len(x.ends), float_type())) for x in likelihood.series
        )
        schedule = schedule_of(replace(likelihood, series=blank))[1]
        spans = zip(schedule.since.tolist(), schedule.time.tolist(), strict=True)
        parts = [
            np.linspace(a, b, max(math.ceil((b - a) / step - 1e-6), 1) + 1)[1:] for a, b in spans
        ]
        stops = (np.searchsorted(likelihood.times, x.times).astype(np.int32) for x in blank)
        ends = np.cumsum(list(map(len, parts)), dtype=np.int32) - 1
        return cls(schedule, tuple(stops), np.concatenate(parts).astype(float_type()), ends, step)

    def predict(self, likelihood: Likelihood, values: Values) -> Prediction:
        return self.prediction(likelihood, values, *self.run(likelihood, values))

    def prediction(
        self, likelihood: Likelihood, values: Values, updates: Update, pace: Array
    ) -> Prediction:
        """From what `run` gave."""
        series, signals, column = [], [], 0
        filled = likelihood.filled(values, likelihood.named(values))
        for one, stops in zip(filled, self.stops, strict=True):
            own = slice(column, column + one.bands) if one.bands else column
            mean, variance = (x[stops][:, own] for x in (updates.means, updates.variances))
            dispersion = getattr(one.noise, "dispersion", None)
            noise = OneStepAhead(variance.T, dispersion, discrete=_is_count(one))
            series.append(replace(one, noise=noise))
            signals.append(Signal(mean, 1.0, 1.0, 0.0))
            column += one.bands or 1
        return Prediction(tuple(series), tuple(signals), pace < _STABLE)

    def run(self, likelihood: Likelihood, values: Values) -> tuple[Update, Array]:
        """The updates, and the most that a step times a rate comes to, or NaN for a bad input."""
        model, at = likelihood.model, Dynamics.at(likelihood, values)
        start, parameters = likelihood.start, at.inputs.parameters
        breaks, edges = dynamics.breaks_in(parameters), jnp.maximum(self.edges, start)
        state, as_particle = ravel_pytree(at.first(self.schedule))
        rest = linear_noise.at_rest(model, state.dtype)
        size = len(linear_noise.stoichiometry(model))

        def update(state: Array, covariance: Array, flows: Moments, number: Array) -> Any:
            stop = jax.tree.map(lambda x: jnp.asarray(x)[number], self.schedule)
            return _updated(at, as_particle, stop, state, covariance, flows)

        def restart(*old: Any) -> Any:
            *new, found = update(*old)
            return (*new, rest, old[-1] + 1), found

        first = state, jnp.zeros(state.shape * 2, state.dtype), rest, jnp.int32(0)
        none = jax.tree.map(jnp.zeros_like, jax.eval_shape(update, *first)[2])

        def step(carry: Any, _: None) -> Any:
            time, pieces, edge, (state, covariance, flows, number) = carry
            end, later = dynamics.next_break(breaks, pieces, jnp.take(edges, edge, mode="clip"))
            span, counts = (time, end), state[:size]
            flows, pace = linear_noise.advanced(model, parameters, counts, flows, span, pieces)
            reached = jnp.all(jnp.array([later[name] == pieces[name] for name in pieces], bool))
            due = reached & (edge == jnp.take(self.ends, number, mode="clip"))
            kept, found = lax.cond(
                due, restart, lambda *old: (old, none), state, covariance, flows, number
            )
            return (end, later, edge + reached, kept), (found, pace)

        carry = jnp.asarray(start), dynamics.pieces_at(parameters, start), jnp.int32(0), first
        length = len(edges) + sum(map(len, breaks.values()))
        updates, paces = lax.scan(step, carry, length=length)[1]
        times = edges[self.ends, None]
        rows = self.ends + sum(((x > start) & (x <= times)).sum(1) for x in breaks.values())
        sound = check_job(Job(at.inputs, start, times[-1])) == status.OK
        sound &= conditions_hold(model, dynamics.values_on(model, parameters, start))
        pace = jnp.where(paces >= _STABLE, _STABLE, 0).max()  # What follows such a step is lost.
        pace = jnp.where(pace > 0, pace, paces.max())
        return jax.tree.map(lambda x: x[rows], updates), jnp.where(sound, pace, jnp.nan)

    def smoothed(self, likelihood: Likelihood, values: Values, words: Array) -> Path:
        """A path given all the data, by Durbin & Koopman's (2002) simulation smoother."""
        updates, pace = self.run(likelihood, values)
        size, seen = updates.counts.shape[1], updates.gains.any(2)
        states = updates.gains.shape[2] - updates.means.shape[1]

        def step(error: Array, inputs: Any) -> Any:
            """From the noise in the flows and in the values, to the filter's own errors."""
            one, in_flows, in_values = inputs
            flows = one.flows.jacobian @ error[:size] + in_flows

            def observe(errors: Array, index: Array) -> tuple[Array, Array]:
                innovation = errors[states + index] + in_values[index]
                return errors - one.gains[index] * innovation, innovation

            errors = one.transition @ jnp.concatenate([error, flows])
            errors, innovations = lax.scan(observe, errors, jnp.arange(len(in_values)))
            return errors[:states], (innovations, (errors[:size], flows))

        def through(*noises: Array) -> Any:
            return lax.scan(step, jnp.zeros(states, pace.dtype), (updates, *noises))[1]

        covariance, noise = updates.flows.covariance, floored(updates.variances - updates.hidden)
        rounding = 1e4 * jnp.finfo(pace.dtype).eps * (1 + jnp.diagonal(covariance, 0, 1, 2))
        root = jnp.linalg.cholesky(covariance + jax.vmap(jnp.diag)(rounding))
        keys = jax.random.split(jax.random.wrap_key_data(words))
        shapes = zip(keys, (rounding.shape, noise.shape), strict=True)
        in_flows, in_values = (jax.random.normal(*pair, pace.dtype) for pair in shapes)
        in_flows, in_values = jnp.matvec(root, in_flows), jnp.sqrt(noise) * in_values
        drawn, back, _ = jax.vjp(through, in_flows, in_values, has_aux=True)
        pulls = back(jnp.where(seen, (updates.innovations - drawn) / updates.variances, 0))
        pulled = in_flows + jnp.matvec(covariance, pulls[0]), in_values + noise * pulls[1]
        pairs = zip((updates.counts, updates.flows.mean), through(*pulled)[1], strict=True)
        paths = (jnp.maximum(mean + error, 0) for mean, error in pairs)
        counts, flows = (jax.vmap(lambda x: apart(likelihood.model, x))(x) for x in paths)
        code = status.when(~(pace < _STABLE), status.Failure.BAD_INPUT)
        return Path(counts, flows, code, 0 * pace)


def _is_count(series: Series) -> bool:
    return isinstance(series.noise, Poisson | NegativeBinomial)


def _updated(
    at: Dynamics, as_particle: Any, stop: TimeStep, state: Array, covariance: Array, flows: Moments
) -> tuple[Array, Array, Update]:
    """The state's mean and covariance once the values at a stop are taken in, one by one."""
    model, states = at.likelihood.model, len(state)
    changes = linear_noise.stoichiometry(model)

    def arrived(both: Array) -> tuple[Array, Any]:
        before, people = jnp.split(both, [states])
        counts = apart(model, before[: len(changes)] + changes @ people)
        path = Path(counts, apart(model, people), 0 * both[0], 0 * both[0])
        path = jax.tree.map(lambda x: x[None], path)
        particle = at.arrived(stop, as_particle(before), path, None)
        means, noises = zip(*(_noise_of(*pair) for pair in at.signals(stop, particle)), strict=True)
        after = jnp.concatenate([ravel_pytree(particle)[0], *means])
        return after, (after, jnp.concatenate(noises, 1))

    transition, (mean, noises) = jax.jacfwd(arrived, has_aux=True)(jnp.append(state, flows.mean))
    of_state, of_flows = jnp.split(transition, [states], 1)
    of_state += jnp.pad(of_flows @ flows.jacobian, ((0, 0), (0, states - len(changes))))
    joint = of_state @ covariance @ of_state.T + of_flows @ flows.covariance @ of_flows.T
    due = zip(at.series, stop.dues, strict=True)
    values = [x.values.reshape(x.bands or 1, -1)[:, d.index] + d.value for x, d in due]

    def observe(carry: tuple[Array, Array], inputs: tuple[Array, ...]) -> Any:
        (mean, joint), (index, value, (fixed, linear, square)) = carry, inputs
        expected, column, seen = mean[index], joint[index], ~jnp.isnan(value)
        hidden = floored(column[index])
        variance = hidden + fixed + linear * floored(expected) + square * (expected**2 + hidden)
        gain, innovation = seen * column / variance, jnp.where(seen, value - expected, 0)
        later = mean + gain * innovation, joint - jnp.outer(gain, column)
        return later, (gain, innovation, expected, hidden, variance)

    inputs = jnp.arange(states, len(mean)), jnp.concatenate(values), noises.T
    (later, joint), each = lax.scan(observe, (mean, (joint + joint.T) / 2), inputs)
    counts = _kept_positive(mean[: len(changes)], later[: len(changes)])
    state = jnp.concatenate([counts, later[len(changes) : states]])
    return state, joint[:states, :states], Update._make([flows, transition, *each, counts])


def _noise_of(series: Series, signal: Signal) -> tuple[Array, Array]:
    """The mean, and the noise's variance as the three coefficients of a quadratic in the mean."""
    noise, mean = series.distribution(signal)
    square = 1 / noise.dispersion if isinstance(noise, NegativeBinomial) else 0
    terms: tuple[Any, ...] = 0, 1, square
    if not _is_count(series):
        # The last term keeps the probability of a count from exceeding 1.
        terms = noise._variance(mean) + series.noise.discrete / (2 * math.pi), 0, 0  # type: ignore[attr-defined, union-attr]
    return mean.ravel(), jnp.stack([(x + 0 * mean).ravel() for x in terms])


def _kept_positive(before: Array, after: Array) -> Array:
    """An update that would more than halve a count is bent smoothly, so that none falls below 0."""
    before, far = jnp.where(before < 0, 0, before), after < before / 2
    return jnp.where(far, before**2 / (4 * jnp.where(far, floored(before - after), 1)), after)


def with_kalman(
    likelihood: Likelihood, observed: tuple[Observed, ...], guess: Values | None
) -> Likelihood:
    """With a filter whose steps suit the `guess`, if there is one."""
    engine = cast(LNA, likelihood.engine)
    linear_noise.check_suits(likelihood.model, likelihood.parameters)
    for one in observed:
        if one._noise is not None and not has_variance(one._noise, one._below):
            raise InputError(
                f"The linear noise approximation needs a Gaussian, Poisson, NegativeBinomial or "
                f"Binomial noise for {one._name!r}, with no `below`. {TO_A_FILTER}"
            )
    likelihood = replace(likelihood, kalman=Kalman.of(likelihood, engine.step or _FIRST_STEP))
    traced = under_trace() or is_traced((likelihood, guess))
    if guess is None or traced or not all(x._noise for x in observed):
        return likelihood
    while (finer := judged(likelihood, guess, False)[0]) is not None:
        likelihood = finer
    return likelihood


def judged(
    likelihood: Likelihood, values: Values, final: bool
) -> tuple[Likelihood | None, tuple[Array, Array]]:
    """From one filter: the problem with shorter steps if these values need them, and then the log
    likelihood and its `ok`. `final` values are refused where the counts are too small."""
    tree, kalman = (likelihood, values), cast(Kalman, likelihood.kalman)
    signs, outcome = run_each(_judged, kalman, *tree)
    paces, doubtful = np.reshape(jax.device_get(signs), (2, -1))
    one = map_marked(lambda rows: rows[0], tree)
    job = Job(one[0].inputs(one[1]), one[0].start, one[0].times)
    check_resolution(likelihood.model, job, kalman.step, "Give jaxepi.LNA step={}")
    fastest, automatic = np.nan_to_num(paces).max(), cast(LNA, likelihood.engine).step is None
    if automatic and fastest > _ACCURATE and kalman.step > _SHORTEST_STEP:
        halvings = math.ceil(math.log2(fastest / _ACCURATE))
        return replace(likelihood, kalman=Kalman.of(likelihood, kalman.step / 2**halvings)), outcome
    if final and fastest > 1:
        raise InputError(
            f"Steps of {kalman.step:g} days are too long for rates of {fastest / kalman.step:.2g} "
            "a day or more. Leave out `step`, or merge the compartments that people leave so fast."
        )
    if final and (small := doubtful > 0.5).any():
        which = f" in {small.sum()} of {len(small)} data sets" * bool(replicate_count(tree))
        raise InputError(
            f"The counts are too small for the linear noise approximation{which}: most come at "
            f"times when process noise moves them by over a third. {TO_A_FILTER}"
        )
    return None, outcome


def _judged(
    kalman: Kalman, likelihood: Likelihood, values: Values
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The pace, and the largest share of a series that varies too much; and the outcome."""
    updates, pace = kalman.run(likelihood, values)
    sizes = jnp.where(updates.gains.any(2), abs(updates.means), 0)
    doubtful = jnp.where(updates.hidden > (_MOST_VARIATION * sizes) ** 2, sizes, 0)
    places = np.cumsum([x.bands or 1 for x in likelihood.series])[:-1]
    pairs = zip(*(jnp.split(x, places, 1) for x in (doubtful, sizes)), strict=True)
    share = jnp.stack([x.sum() / floored(y.sum()) for x, y in pairs]).max()
    prediction = kalman.prediction(likelihood, values, updates, pace)
    return (pace, share), (prediction.log_likelihood(), prediction.ok)


def paths_given_data(likelihood: Likelihood, vectors: np.ndarray, key: Array) -> Path:
    """One for each row of the unknowns."""
    words = PerReplicate(jax.random.key_data(jax.random.split(key, len(vectors))))
    given = likelihood.kalman, likelihood, likelihood.values(vectors), words
    return jax.device_get(run_each(Kalman.smoothed, *given))
