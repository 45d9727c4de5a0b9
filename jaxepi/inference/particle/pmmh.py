"""Particle marginal Metropolis-Hastings (Andrieu, Doucet & Holenstein 2010).

It is BlackJAX's Metropolis-Hastings on a larger space: a proposal is a position together with one
filter's estimate there, and a path from that filter.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.errors import InputError, warn
from jaxepi.inference.mcmc.driver import Chains
from jaxepi.inference.mcmc.samplers import Sampled, Sampler, Sampling
from jaxepi.inference.particle import checks
from jaxepi.inference.particle.bootstrap import picked
from jaxepi.inference.particle.filtering import one_step_ahead
from jaxepi.inference.particle.iterated import PASSES, if2
from jaxepi.inference.particle.recording import (
    checked_particles,
    particle_counts,
    records_at,
    state_bytes,
)
from jaxepi.inference.particle.surface import surface_near
from jaxepi.inference.particle.target import Filters, Target, or_impossible
from jaxepi.inference.problem.model_problem import ModelProblem, group_key
from jaxepi.inference.problem.predictive import Hidden, as_path
from jaxepi.inference.problem.unknowns import DRAWS, marks
from jaxepi.results.diagnostics import bulk_ess
from jaxepi.runtime import hosts
from jaxepi.runtime.blocks import Report, progress_bar
from jaxepi.runtime.devices import devices_for
from jaxepi.runtime.memory import check_room
from jaxepi.runtime.tracing import blackjax, float_type

_LONGEST_BLOCK = 25
_FREEDOM = 5  # Of the Student's t that proposes regardless of the present position.
_WORTH = 0.25  # The effective draws that each kept one should be.
_MOST_THINNING = 20
_SEARCH = PASSES // 2 + 1  # Units of progress before the chains.
_PILOTS = 48
_VARIANCE = 0.7  # About 1 is cheapest (Doucet et al. 2015), and the tails are noisier than the top.
_LANES, _MOST_PARTICLES = 128, 16_384


class Point(NamedTuple):
    """`path` is on `(stop, compartment or flow, *strata)`; `memory` is of a user's engine.

    In a panel those, and a particle's `walks`, have the group first.
    """

    position: Any
    lp: Any
    path: Any
    memory: Any
    walks: Any


class Transition(NamedTuple):
    """`accepted` and `tried` count the steps about the position, and then the independent ones."""

    point: Point
    accepted: Any
    tried: Any


class _Proposal(NamedTuple):
    centre: Any
    root: Any
    inverse: Any
    stride: Any
    independent: Any  # The share of proposals that are.
    thinning: Any


def _warmed_up(
    filters: Filters,
    starts: np.ndarray,
    centre: np.ndarray,
    covariance: np.ndarray,
    warmup: int,
    report: Report,
) -> tuple[Callable[[int, Report], Transition], int]:
    """What gives more draws on `(chain, draw)`, and the steps between those."""
    target, (count, size) = filters.target, starts.shape
    first = filters.each(_point_at, filters.particles, None, starts)
    key = jax.random.fold_in(filters.key, next(filters.calls))
    words = np.asarray(jax.random.key_data(jax.random.split(key, count)))
    chains: list[Chains[Any, Transition]] = []

    def run(length: int, report: Report, thinning: int = 1) -> Transition:
        root = np.linalg.cholesky(covariance)
        numbers = centre, root, np.linalg.inv(root), stride, independent
        floats = (np.asarray(x, float_type()) for x in numbers)
        proposal = _Proposal._make([*floats, np.int32(thinning)])

        def share(rows: range) -> Transition:
            if not chains:
                state = jax.tree.map(lambda x: x[rows.start : rows.stop], (words, first))
                chains.append(Chains(_transition, _blank, filters.particles, state, _LONGEST_BLOCK))
            return chains[0].run((target, proposal), length, report)

        return hosts.shared(share, count, lambda: (target, proposal, words))

    stride, independent, seen = 2.38 / size**0.5, 0.5, starts[:, None][:, :0]
    for length in np.diff(np.round(warmup * np.array([0, 0.15, 0.4, 1])).astype(int)):
        found = run(int(length), report)
        seen = np.concatenate([seen, found.point.position], 1)
        recent = seen[:, seen.shape[1] // 4 :].reshape(-1, size).astype(float)
        near, apart = found.accepted.sum((0, 1)) / np.maximum(found.tried.sum((0, 1)), 1)
        trust = (moves := found.accepted.sum()) / (moves + 10 * size**2)
        covariance = trust * np.atleast_2d(np.cov(recent.T)) + (1 - trust) * covariance
        centre = trust * recent.mean(0) + (1 - trust) * centre
        # A noisy filter lowers the best rate to well under the usual 23% (Sherlock et al. 2015).
        stride = min(stride * np.clip(near / 0.12, 0.3, 2) ** 0.5, 2.38 / size**0.5)
        independent = np.clip(apart / max(apart + near / size, 1e-9), 0.1, 0.8)
    sizes = [bulk_ess(x) for x in np.moveaxis(found.point.position, -1, 0)]
    worth = np.nan_to_num(min(sizes) / found.point.lp.size)
    thinning = int(np.clip(np.ceil(_WORTH / max(worth, 1e-9)), 1, _MOST_THINNING))
    return partial(run, thinning=thinning), thinning


def _point_at(particles: int, target: Target, key: Array, _: None, position: Array) -> Point:
    def keep(moved: Any, chosen: Any) -> tuple[Any, Array]:
        return moved.particle.counts + moved.flows, chosen.ancestors

    def back(place: Array, stop: tuple[Any, Array]) -> tuple[Array, Array]:
        place = stop[1][place]
        return place, jnp.stack(picked(stop[0], place))

    def of_group(total: Array, one: Target, key: Array) -> tuple[Array, Any]:
        (dynamics, prior), (filtering, choosing) = one.at(position), jax.random.split(key)
        found, ends, past = dynamics.run(filtering, one.schedule, particles, keep)
        last = jax.random.randint(choosing, (), 0, particles, jnp.int32)
        path = lax.scan(back, last, past, reverse=True)[1]
        memory, walks = picked((ends.memory, ends.walks), last)
        return total + found.log_likelihood + prior, (path, memory, walks)

    density, hidden = target.over_groups(of_group, jnp.zeros((), position.dtype), key)
    return Point(position, or_impossible(density), *hidden)


def _transition(particles: int, shared: Any, chain: Any, number: Array) -> tuple[Any, Transition]:
    (target, proposal), (words, point) = shared, chain
    walk = blackjax().mcmc.random_walk

    def step(index: Array, so_far: Transition) -> Transition:
        key = jax.random.fold_in(jax.random.fold_in(jax.random.wrap_key_data(words), number), index)
        choosing, key = jax.random.split(key)
        apart = jax.random.uniform(choosing, dtype=point.lp.dtype) < proposal.independent

        def proposed(key: Array, old: Point) -> Point:
            moving, filtering = jax.random.split(key)
            normal = jax.random.normal(moving, (len(old.position) + _FREEDOM,), old.position.dtype)
            jump = (proposal.root * normal[_FREEDOM:]).sum(1)
            anywhere = proposal.centre + jump / jnp.mean(normal[:_FREEDOM] ** 2) ** 0.5
            position = jnp.where(apart, anywhere, old.position + proposal.stride * jump)
            return _point_at(particles, target, filtering, None, position)

        def density(point: Point) -> Array:
            """Relative to the proposal, which then counts as symmetric."""
            white = (proposal.inverse * (point.position - proposal.centre)).sum(1)
            student = -(_FREEDOM + len(white)) / 2 * jnp.log1p((white**2).sum() / _FREEDOM)
            return point.lp - jnp.where(apart, student, 0)

        state, info = walk.build_rmh()(key, walk.init(so_far.point, density), density, proposed)
        kind = jnp.stack([~apart, apart]).astype(jnp.int32)
        accepted = so_far.accepted + kind * info.is_accepted
        return Transition(state.position, accepted, so_far.tried + kind)

    found = lax.fori_loop(jnp.int32(0), proposal.thinning, step, _blank(shared, chain))
    return (words, found.point), found


def _blank(_: Any, chain: Any) -> Transition:
    return Transition(chain[1], jnp.zeros(2, jnp.int32), jnp.zeros(2, jnp.int32))


class PMMH(Sampler):
    """Particle marginal Metropolis-Hastings (Andrieu et al. 2010)."""

    particles: int | None

    def _check(self, problem: ModelProblem) -> None:
        if not problem._engine._needs_particles:
            raise InputError("PMMH is for a stochastic model. Add method='binomial', or use NUTS.")
        checked_particles(problem, self.particles)

    def _rounds(self, run: Sampling) -> Iterator[Sampled]:
        check_room("draws", run.chains * run.draws, 4 * _path_bytes(run.problem))
        length = _SEARCH + run.warmup + run.draws
        with progress_bar("Sampling", length, run.budget.progress) as report:
            filters, starts, mean, covariance = _searched(run, self.particles, report)
            more, spacing = _warmed_up(filters, starts, mean, covariance, run.warmup, report)
            first = more(run.draws, report)
        for steps, thinning in run.budget.doubling(first, more):
            yield _sampled(run, filters, steps, spacing, thinning)


def _searched(
    run: Sampling, particles: int | None, report: Report
) -> tuple[Filters, np.ndarray, np.ndarray, np.ndarray]:
    """Filters of the right size, the chains' starts, and a rough mean and covariance."""
    problem, key, chains = run.problem, run.key, run.chains
    target = Target.of(problem, problem._unconstrained, np.array(-np.inf), np.array(np.inf))
    filters = Filters(target, key, checked_particles(problem, particles))
    given = run.prior if run.init is None else run.init
    ends = np.array([target.joined(x) for x in given.swapaxes(0, 1)])
    if run.init is None:
        # Each chain searches from its own share of the priors' draws, so that they may end apart.
        shares = ends[np.resize(np.arange(DRAWS), (-(-DRAWS // chains), chains)).T]
        ends = if2(filters, shares, _SEARCH - 1, report=report)
    heights = filters(np.repeat(ends, 4, 0)).reshape(chains, -1)
    best = ends[np.argmax([checks.mean_likelihood(x)[0] for x in heights])]
    if not np.isfinite(heights).any():
        checks.explain_failure(problem, _vectors(problem, target, best), key, filters.particles)
    top = surface_near(filters, best, (target.lower, target.upper), run.random)
    filters = _sized(problem, filters, top.centre if top.settled else best, particles)
    check_room("particles", filters.particles, 2 * _path_bytes(problem) * len(devices_for()))
    report(1)
    starts = np.where(np.isfinite(heights).all(1)[:, None], ends, best)
    return filters, starts if run.init is None else ends, top.centre, top.covariance


def _sampled(
    run: Sampling, filters: Filters, steps: Transition, spacing: int, thinning: int
) -> Sampled:
    problem, point = run.problem, jax.tree.map(np.concatenate, steps.point)
    middle = _vectors(problem, filters.target, np.median(point.position, 0))
    key, residuals = jax.random.fold_in(run.key, next(filters.calls)), []
    positions = filters.target.apart(point.position).swapaxes(0, 1)
    for row, own in enumerate(positions):
        one = problem._group(row)
        records = records_at(one, middle[row], 10, group_key(key, row), filters.particles)
        checks.check_faults(one, records)
        residuals.append(one_step_ahead(one, records)["residual"])
        if problem._carried:
            walks = {name: x[:, row] if problem._count else x for name, x in point.walks.items()}
            vectors = one._likelihood.with_levels(problem._vectors(row, own)[0], walks)
            levels = vectors[:, problem._among(problem._carried)]
            own[:, marks(problem._unconstrained.shapes, problem._carried)] = np.log(levels)
    panel = int(problem._count is not None)
    path, memory = jax.tree.map(lambda x: x.swapaxes(0, panel), (point.path, point.memory))
    path = as_path(problem._likelihood, np.moveaxis(path, 2 + panel, 0), 1 + panel)
    hidden = Hidden(problem._likelihood.times, problem._line.origin, path, memory)
    statistics = dict(lp=steps.point.lp, acceptance_rate=steps.accepted.sum(2) / spacing)
    settings = dict(sampler="pmmh", particles=filters.particles)
    settings |= dict(thinning=spacing * thinning, warmup=run.warmup)
    draws = run.evaluated(positions, hidden)
    return Sampled(draws, statistics, settings, hidden=hidden, residuals=np.array(residuals))


def _vectors(problem: ModelProblem, target: Target, position: np.ndarray) -> np.ndarray:
    """Each group's unknowns."""
    rows = enumerate(target.apart(position))
    return np.vstack([problem._vectors(row, x[None])[0] for row, x in rows])


def _sized(
    problem: ModelProblem, filters: Filters, position: np.ndarray, given: int | None
) -> Filters:
    """With the particles that give an estimate the right variance, or else a warning."""
    counts = particle_counts(problem, given, _MOST_PARTICLES)
    filters, variance = filters.sized(position, counts, _PILOTS, 2 * _VARIANCE)
    count = filters.particles
    if given is None and variance <= 2 * _VARIANCE:
        wanted = np.ceil(count * variance / _VARIANCE / _LANES) * _LANES
        return filters.with_particles(int(np.clip(wanted, _LANES, _MOST_PARTICLES)))
    if variance > checks.MOST_VARIANCE:
        warn(f"The chains will stick. {checks.too_few(count, variance)}")
    return filters


def _path_bytes(problem: ModelProblem) -> int:
    return state_bytes(problem) * len(problem._likelihood.times) * problem._rows
