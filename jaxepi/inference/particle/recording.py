"""Filters that keep what they saw. The host takes them through the stops a block at a time.

It holds about `time + particles * log(particles)` nodes (Jacob, Murray & Rubenthaler 2015).
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxepi.errors import InputError, check_count
from jaxepi.inference.particle.bootstrap import PARTICLES, Dynamics, Particle, keys_at
from jaxepi.inference.particle.observing import TimeStep, part_of, schedule_of
from jaxepi.inference.problem.model_problem import ModelProblem
from jaxepi.inference.problem.unknowns import unpack
from jaxepi.runtime import hosts
from jaxepi.runtime.batching import PerReplicate, map_replicates
from jaxepi.runtime.blocks import Report, in_blocks
from jaxepi.runtime.memory import check_room
from jaxepi.runtime.programs import run_compiled
from jaxepi.runtime.sharding import run_sharded
from jaxepi.runtime.tracing import float_type
from jaxepi.simulation.timing import as_count

_MOST_STOPS, _BLOCK_BYTES = 8, 2**26
_PREDICTING = 100  # Particles of each filter.
_MOST_STATE = 2**24  # Bytes in one filter, for a number of particles that nobody asked for.


@dataclass(frozen=True)
class Genealogy:
    """For each stop, its `nodes` on `(series, node, ...)` and their `parents` at the stop before.

    `heads` has each living particle's node at the last stop.
    """

    heads: np.ndarray
    nodes: tuple[np.ndarray, ...] = ()
    parents: tuple[np.ndarray, ...] = ()
    pruned_size: int = 0

    def extended(self, values: np.ndarray, ancestors: np.ndarray) -> "Genealogy":
        """By some stops: the particles before resampling, and those that it picked."""
        nodes = [*self.nodes, *values]
        links = [*self.parents, self.heads, *ancestors]
        whole = sum(map(len, self.parents)) > 2 * self.pruned_size
        for stop in reversed(range(0 if whole else len(self.nodes), len(nodes))):
            alive = np.bincount(links[stop + 1], minlength=len(links[stop])) > 0
            links[stop + 1] = (np.cumsum(alive, dtype=np.int32) - 1)[links[stop + 1]]
            nodes[stop], links[stop] = nodes[stop][:, alive], links[stop][alive]
        size = sum(map(len, links)) if whole else self.pruned_size
        return Genealogy(links[-1], tuple(nodes), tuple(links[:-1]), size)

    def paths(self, particles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their pasts, on `(series, particle, stop, ...)`, and how many differ at each stop."""
        places, values, distinct = self.heads[particles], [], []
        for nodes, parents in zip(self.nodes[::-1], self.parents[::-1], strict=True):
            values.append(nodes[:, places])
            distinct.append(len(np.unique(places)))
            places = parents[places]
        return np.stack(values[::-1], 2), np.array(distinct[::-1])


class Record(NamedTuple):
    """One filter at one stop, before it resamples. The host has them on `(filter, stop)`.

    Attributes:
        status: The engine's, if it failed for a particle.
        held: The least and the most in each compartment.
        means: Likewise of each series' mean.
        possible: For each series, the particles under which its value can happen.
        unsound: For each series, those whose density is NaN or infinite.
        expected: For each series, the mean under some of the particles.
        predicted: And a draw of the value under each of those.
    """

    log_likelihood: Any
    ess: Any
    faults: Any
    status: Any
    held: Any
    means: Any
    possible: Any
    unsound: Any
    expected: Any
    predicted: Any


class Paths(NamedTuple):
    """With the filter first, and then `(compartment or flow, path, stop, *strata)`."""

    filtered: Any
    smoothed: Any
    lineages: Any  # The distinct pasts among the smoothed paths, at each stop.


class Recorded(NamedTuple):
    """`last` has the particles that the paths end in, on `(filter, path)`."""

    records: Record
    last: Particle
    paths: Paths | None


@dataclass(frozen=True)
class Recording:
    """Filters of one data set. It holds the state of those that are this process's share.

    Attributes:
        vectors: The unknowns of each filter.
        kept: The particles of each filter whose paths are kept, if `with_paths`.
    """

    problem: ModelProblem
    vectors: np.ndarray
    key: Array
    particles: int
    kept: int
    with_paths: bool = True
    states: Any = None
    trees: tuple[Genealogy, ...] = ()
    parts: tuple[tuple[Record, Any], ...] = ()

    def run(self, report: Report | None = None) -> tuple["Recording", Recorded]:
        """Through the stops that are left."""
        likelihood, done = self.problem._likelihood, [self]

        def share(rows: range) -> Recorded:
            done[0] = self._run(np.array(rows, np.int32), report)
            return done[0]._recorded()

        inputs = (likelihood, self.vectors, jax.random.key_data(self.key), self.particles)
        found = hosts.shared(share, len(self.vectors), lambda: inputs)
        return done[0], found

    def on_to(self, problem: ModelProblem) -> "Recording":
        """For longer data. If these differ from what it has seen, it starts again."""
        old, new = (schedule_of(one._likelihood) for one in (self.problem, problem))
        new = new[0], jax.tree.map(lambda x: x[: len(old[1].time)], new[1])
        same = len({jax.tree.structure(old), jax.tree.structure(new)}) == 1 and all(
            np.array_equal(a, b, equal_nan=True)
            for a, b in zip(*map(jax.tree.leaves, (old, new)), strict=True)
        )
        return replace(self if same else replace(self, states=None, parts=()), problem=problem)

    @property
    def _picks(self) -> np.ndarray:
        return np.resize(np.random.default_rng(0).permutation(self.particles), self.kept)

    def _run(self, rows: np.ndarray, report: Report | None) -> "Recording":
        likelihood, schedule = schedule_of(self.problem._likelihood)
        width, blocks, model = state_bytes(self.problem), likelihood.blocks, likelihood.model
        check_room("particles", self.particles, 8 * width * len(rows))
        check_room("paths", self.kept * len(rows) * self.with_paths, 8 * width * len(schedule.time))
        length = int(np.clip(_BLOCK_BYTES / (width * self.particles * len(rows)), 1, _MOST_STOPS))
        vectors = self.vectors[rows].astype(float_type())
        states, trees, parts, picks = self.states, self.trees, list(self.parts), self._picks
        if states is None:
            tree = (likelihood, part_of(schedule, 0, 1), vectors)
            states = jax.device_get(run_compiled(_first, self.particles, tree))
            trees = (Genealogy(np.zeros(self.particles, np.int32)),) * len(rows)
            trees *= blocks.count if blocks else 1
        done = sum(records.ess.shape[1] for records, _ in parts)
        for stops in in_blocks(range(done, len(schedule.time)), length, report):
            part = part_of(schedule, stops.start, length)
            shared = likelihood, part, jax.random.key_data(self.key)
            own = jax.tree.map(PerReplicate, (vectors, rows, states))
            found = run_sharded(_block, None, (*shared, *own), len(rows) * self.particles)
            states, found = jax.device_get(found)
            count, filtered = len(stops), None
            records, values, ancestors = jax.tree.map(lambda x, count=count: x[:, :count], found)
            if self.with_paths:
                places, apart = ancestors[:, :, None, picks], (values, ancestors)
                if blocks:  # Each has a tree of its own.
                    places = blocks.along_strata(places, len(model._shape))
                    apart = np.moveaxis(values, 4 + blocks.axis, 1), np.moveaxis(ancestors, 3, 1)
                    apart = np.concatenate(apart[0]), np.concatenate(apart[1])
                else:
                    places = places.reshape(places.shape + (1,) * len(model._shape))
                trees = tuple(map(Genealogy.extended, trees, *apart))
                filtered = np.moveaxis(np.take_along_axis(values, places, 3), 1, 3)
            parts.append((records, filtered))
        return replace(self, states=states, trees=trees, parts=tuple(parts))

    def _recorded(self) -> Recorded:
        records, filtered = zip(*self.parts, strict=True)
        joined, picks = jax.tree.map(lambda *x: np.concatenate(x, 1), *records), self._picks
        last = jax.tree.map(lambda x: x[:, picks], self.states)
        if not self.with_paths:
            return Recorded(joined, last, None)
        paths, lineages = map(np.stack, zip(*(x.paths(picks) for x in self.trees), strict=True))
        if blocks := self.problem._likelihood.blocks:
            paths, lineages = (x.reshape(-1, blocks.count, *x.shape[1:]) for x in (paths, lineages))
            paths, lineages = np.moveaxis(paths, 1, 4 + blocks.axis), lineages.min(1)
        return Recorded(joined, last, Paths(np.concatenate(filtered, 3), paths, lineages))


def records_at(
    problem: ModelProblem, vector: np.ndarray, filters: int, key: Array, particles: int
) -> Record:
    """Of so many filters at one value of the unknowns, which keep no paths."""
    vectors = np.tile(vector, (filters, 1))
    return Recording(problem, vectors, key, particles, 1, False).run()[1].records


def checked_particles(problem: ModelProblem, particles: int | None) -> int:
    check_count("particles", particles := as_count(PARTICLES if particles is None else particles))
    check_room("particles", particles, 8 * state_bytes(problem))
    return int(particles)


def particle_counts(problem: ModelProblem, particles: int | None, most: int = 64_000) -> list[int]:
    """The numbers to try in turn until the filters are sound. A given one is the only one.

    They are few and fixed, since each has a program of its own to compile.
    """
    counts = [checked_particles(problem, particles)]
    while particles is None and 4 * counts[-1] <= min(most, _MOST_STATE / state_bytes(problem)):
        counts.append(4 * counts[-1])
    return counts


def check_no_particles(particles: int | None) -> None:
    if particles is not None:
        raise InputError(
            "`particles` is for a stochastic model. Add method='binomial', or drop it."
        )


def state_bytes(problem: ModelProblem) -> int:
    """Of one particle's counts and flows."""
    model = problem._likelihood.model
    return 8 * (len(model.compartments) + len(model.flows)) * int(np.prod(model._shape))


def _first(count: int, tree: PyTree) -> Particle:
    (likelihood, schedule, vectors), shapes = tree, tree[0].shapes
    return jax.vmap(
        lambda x: Dynamics.at(likelihood, unpack(shapes, x)).initial_particles(schedule, count)
    )(vectors)


def _block(_: None, tree: PyTree) -> Any:
    def one(tree: PyTree) -> Any:
        likelihood, schedule, words, vector, number, state = tree
        dynamics = Dynamics.at(likelihood, unpack(likelihood.shapes, vector))
        key = jax.random.fold_in(jax.random.wrap_key_data(words), number)
        return lax.scan(lambda state, stop: _step(dynamics, key, state, stop), state, schedule)

    return map_replicates(one, tree)


def _step(dynamics: Dynamics, key: Array, state: Particle, stop: TimeStep) -> tuple[Particle, Any]:
    state, moved, chosen = dynamics.step(key, state, stop)
    particles, count = moved.particle, len(chosen.ancestors)

    def means_of(particle: Particle) -> Array:
        return jnp.concatenate([one.mean(x) for one, x in dynamics.signals(stop, particle)])

    def drawn(key: Array, particle: Particle) -> Array:
        pairs = enumerate(dynamics.signals(stop, particle))
        return jnp.concatenate([one.sample(jax.random.fold_in(key, i), x) for i, (one, x) in pairs])

    def extremes(rows: Array) -> Array:
        return jnp.stack([rows.min(1), rows.max(1)], 1)

    stride = -(-count // _PREDICTING)
    some = jax.tree.map(lambda x: x[::stride], particles)
    keys = jax.random.split(jax.random.fold_in(keys_at(key, stop)[1], 1), len(some.counts[0]))
    means, densities = jax.vmap(means_of, out_axes=1)(particles), jnp.hstack(moved.densities).T
    values = jnp.stack(particles.counts + moved.flows)
    held = values[: len(particles.counts)].reshape(len(particles.counts), count, -1).sum(2)
    record = Record(
        *chosen[1:],
        status=moved.status.max(),
        held=extremes(held),
        means=extremes(means),
        possible=jnp.sum(densities > -jnp.inf, 1, jnp.int32),
        unsound=jnp.sum(~(densities < jnp.inf), 1, jnp.int32),
        expected=means[:, ::stride],
        predicted=jax.vmap(drawn, out_axes=1)(keys, some),
    )
    return state, (record, values, chosen.ancestors)
