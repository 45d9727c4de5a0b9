"""What follows from each of many draws of one group's unknowns: paths, observations and R0."""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxepi.analysis.threshold.next_generation import r0
from jaxepi.data import calendar
from jaxepi.errors import InputError
from jaxepi.inference.problem.likelihood import Likelihood
from jaxepi.inference.problem.unknowns import Shapes, Values, completed, unpack
from jaxepi.random import streams
from jaxepi.runtime.batching import PerReplicate, map_replicates
from jaxepi.runtime.blocks import Gathered, in_blocks
from jaxepi.runtime.sharding import run_each, run_sharded
from jaxepi.runtime.tracing import float_type
from jaxepi.simulation import status
from jaxepi.simulation.ode.engine import LANES
from jaxepi.simulation.process import Path, Trial

BLOCK = 128


class Hidden(NamedTuple):
    """Paths of a stochastic model given the data, with the draw first.

    Attributes:
        origin: The date of time 0.
        memory: That of a user's engine, at the last time.
    """

    times: np.ndarray
    origin: np.datetime64 | None
    path: Path
    memory: Any = None

    def of_group(self, row: int, groups: int | None) -> "Hidden":
        """If there are `groups`, they come before the draws."""
        path, memory = jax.tree.map(lambda x: x[row] if groups else x, (self.path, self.memory))
        return self._replace(path=path, memory=memory)

    def state_at(self, time: float) -> "Restart":
        (stop,) = self.stops(np.array([time]))
        memory = self.memory if stop == len(self.times) - 1 else None
        return Restart(time, tuple(x[:, stop] for x in self.path.counts), memory)

    def stops(self, times: np.ndarray) -> np.ndarray:
        times = times.astype(float_type())
        if (unknown := times[~np.isin(times, self.times.astype(times.dtype))]).size:
            when = calendar.label(calendar.as_given(unknown[0], self.origin))
            raise InputError(
                f"The epidemic's state at time {when} is not known, since no data end then or no "
                "paths were kept. Add that time to an Observed, with NaN as its value, and keep "
                "`paths` above 0."
            )
        return np.searchsorted(self.times.astype(times.dtype), times)


class Restart(NamedTuple):
    """Each draw's counts, and its engine's memory, at a time to go on from."""

    time: float
    counts: tuple[Any, ...] | None = None
    memory: Any = None


class Predictive(NamedTuple):
    """With shape `(draw, observation)`, the series end to end. A failed solve gives NaN."""

    expected: Any
    predicted: Any
    log_likelihood: Any
    ok: Any  # Shape `(draw,)`.


def as_path(likelihood: Likelihood, values: np.ndarray, leading: int = 1) -> Path:
    """From an array on `(compartment or flow, draw, time, *strata)`, or more `leading` axes."""
    count, draws = len(likelihood.model.compartments), values.shape[1 : 1 + leading]
    ending: Any = np.full(draws, status.OK, np.int32), np.zeros(draws, values.dtype)
    return Path(tuple(values[:count]), tuple(values[count:]), *ending)


def paths_at(
    likelihood: Likelihood,
    vectors: np.ndarray,
    times: np.ndarray,
    key: Array,
    hidden: Hidden | None,
) -> Path:
    """A path for each of `vectors`: the hidden one carried on, or else a new one from the start."""
    if hidden is None:
        return onward(likelihood, vectors, times, key, Restart(likelihood.start))
    last, path = hidden.times[-1], hidden.path
    past = times.astype(float_type()) <= float_type().type(last)
    stops = np.append(hidden.stops(times[past]), len(hidden.times) + np.arange(np.sum(~past)))
    if not past.all():
        new = onward(likelihood, vectors, times[~past], key, hidden.state_at(last))
        counts, flows = jax.tree.map(lambda *x: np.concatenate(x, 1), path[:2], new[:2])
        path = Path(counts, flows, new.status, new.reached)
    sums: Any = (np.diff(x.cumsum(1)[:, stops], axis=1, prepend=0) for x in path.incidence)
    return path._replace(counts=tuple(x[:, stops] for x in path.counts), incidence=tuple(sums))


def onward(
    likelihood: Likelihood, vectors: np.ndarray, times: np.ndarray, key: Array, restart: Restart
) -> Path:
    """Without counts in `restart`, each run has its own initial ones."""
    since, times = (np.asarray(x, float_type()) for x in (restart.time, times))
    settings = likelihood.prepared(unpack(likelihood.shapes, vectors[0]), since, times)
    rows = (vectors.astype(float_type()), np.arange(len(vectors), dtype=np.int32), restart[1:])
    shared = likelihood, since, times, streams.key_words(key), settings
    return jax.device_get(run_sharded(_onward, None, (*shared, *jax.tree.map(PerReplicate, rows))))


def _onward(_: None, tree: PyTree) -> Path:
    def one(tree: PyTree) -> Path:
        likelihood, since, times, words, settings, vector, number, (counts, memory) = tree
        model, engine = likelihood.model, likelihood.engine
        inputs = likelihood.inputs(unpack(likelihood.shapes, vector))
        fresh = engine._memory(model, inputs, since)
        if counts is None:
            counts, memory = inputs.initial, fresh
        elif memory is None and jax.tree.leaves(fresh):
            raise InputError(
                "A Triggered value or an engine of your own remembers more than the counts. That "
                "is kept only at the end of the data, and not in a file. Simulate from the start."
            )
        counts = tuple(x.astype(since.dtype) for x in counts)
        inputs = inputs._replace(initial=counts)
        job = likelihood.job(inputs, since, times, since > likelihood.start)
        if not engine.stochastic:
            return engine._run(model, job)
        return engine._resume(model, Trial(job, words, number, settings), memory)[0]

    return map_replicates(one, tree, lanes=tree[0].engine._lanes(tree[0].model))


def predictive(
    likelihood: Likelihood,
    vectors: np.ndarray,
    key: Array,
    hidden: Hidden | None = None,
    filtered: bool = False,
) -> Predictive:
    """In blocks of one length, so that one program serves any number of draws.

    If `filtered`, a Kalman filter predicts each value from those before, and nothing is simulated.
    """
    draws, path = Gathered(len(vectors)), None
    if likelihood.engine.stochastic and not (filtered and likelihood.kalman):
        own = jax.random.fold_in(key, 2**31 - 1)
        path = paths_at(likelihood, vectors, likelihood.times, own, hidden)
    each = (vectors.astype(float_type()), np.arange(len(vectors), dtype=np.int32), path)
    for rows in in_blocks(range(len(vectors)), BLOCK):
        numbers = np.resize(rows, BLOCK)
        block = jax.tree.map(lambda x, numbers=numbers: PerReplicate(x[numbers]), each)
        part = run_each(_predict, likelihood, jax.random.key_data(key), *block, lanes=LANES)
        draws.put(rows, {name: np.asarray(x)[: len(rows)] for name, x in part._asdict().items()})
    return Predictive(**draws)


def expected(likelihood: Likelihood, vectors: np.ndarray) -> np.ndarray:
    return predictive(likelihood, vectors, jax.random.key(0), filtered=True).expected


def _predict(
    likelihood: Likelihood, words: Array, vector: Array, number: Array, path: Path | None
) -> Predictive:
    prediction = likelihood.predict(unpack(likelihood.shapes, vector), path)
    pairs, means = prediction.pairs(), prediction.means()
    key = jax.random.fold_in(jax.random.wrap_key_data(words), number)
    rows = [
        (series.sample(own, signal), series.log_densities(signal))
        if series.noise
        else (series.mean(signal), jnp.zeros_like(series.values))
        for own, (series, signal) in zip(jax.random.split(key, len(pairs)), pairs, strict=True)
    ]
    noisy, densities = map(jnp.concatenate, zip(*rows, strict=True))
    noisy = jnp.where(jnp.isfinite(means), noisy, jnp.nan)
    return Predictive(means, noisy, densities, prediction.ok)


def scatters_at(likelihood: Likelihood, vectors: np.ndarray) -> np.ndarray:
    """`Series.scatter` of every series in turn, at each group's own unknowns."""
    return np.asarray(run_each(_scatter, likelihood, likelihood.values(vectors)))


def _scatter(likelihood: Likelihood, values: Values) -> Array:
    return likelihood.predict(values).scatters()


def derived_quantities(
    likelihood: Likelihood, derived: Shapes, vectors: np.ndarray, *, slopes: bool = False
) -> Any:
    """Those in `derived` and any R0, shape `(row, quantity)`; or those and their gradients."""
    tree = (likelihood, PerReplicate(vectors.astype(float_type())))
    parts = [(np.zeros((len(vectors), 0)), np.zeros((len(vectors), 0, vectors.shape[1])))]

    def evaluated(names: tuple[str, ...]) -> Any:
        return jax.device_get(run_each(_derive, *tree, static=(names, slopes)))

    if derived:
        parts.append(evaluated(tuple(name for name, _ in derived)))
    if "R0" not in likelihood.parameters:
        with contextlib.suppress(InputError):  # The model marks no flow as infection.
            numbers = evaluated(())
            parts += [numbers] * bool(np.isfinite(numbers[0]).any())
    values = np.concatenate([part[0] for part in parts], axis=1)
    return (values, np.concatenate([part[1] for part in parts], axis=1)) if slopes else values


def _derive(names: tuple[str, ...], slopes: bool, likelihood: Likelihood, vector: Array) -> Any:
    """The values of `names`, or R0 if there are none."""

    def numbers(vector: Array) -> tuple[Array, Array]:
        model, values = likelihood.model, unpack(likelihood.shapes, vector)
        if names:
            named = likelihood.named(values) | completed(likelihood.latents, values)
            return (jnp.concatenate([jnp.ravel(named[name]) for name in names]),) * 2
        parameters, initial = likelihood.inputs(values)
        counts = dict(zip(model.compartments, initial, strict=True))
        return (r0(model, parameters, counts, start=likelihood.start)[None],) * 2

    return jax.jacfwd(numbers, has_aux=True)(vector)[::-1] if slopes else numbers(vector)[:1]
