"""Particle marginal Metropolis-Hastings (Andrieu, Doucet & Holenstein 2010).

It is BlackJAX's Metropolis-Hastings on a larger space: a proposal is a position together with one
filter's estimate there, and a path from that filter.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.inference.mcmc.driver import Chains
from jaxepi.inference.particle.parameters.target import Filters, Target, or_impossible
from jaxepi.inference.particle.swarm import picked
from jaxepi.results.diagnostics import bulk_ess
from jaxepi.runtime import hosts
from jaxepi.runtime.blocks import Report
from jaxepi.runtime.tracing import blackjax, float_type

_LONGEST_BLOCK = 25
_FREEDOM = 5  # Of the Student's t that proposes regardless of the present position.
_WORTH = 0.25  # The effective draws that each kept one should be.
_MOST_THINNING = 20


class Point(NamedTuple):
    """`path` is on `(stop, compartment or flow, *strata)`; `memory` is of a user's engine."""

    position: Any
    lp: Any
    path: Any
    memory: Any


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


def run_pmmh(
    filters: Filters,
    starts: np.ndarray,
    centre: np.ndarray,
    covariance: np.ndarray,
    warmup: int,
    draws: int,
    report: Report,
) -> tuple[Transition, int]:
    """The kept draws on `(chain, draw)`, and the steps between them."""
    target, (count, size) = filters.target, starts.shape
    first = filters.each(_point_at, filters.particles, None, starts)
    key = jax.random.fold_in(filters.key, next(filters.calls))
    words = np.asarray(jax.random.key_data(jax.random.split(key, count)))
    chains: list[Chains[Any, Transition]] = []

    def run(length: int, thinning: int = 1) -> Transition:
        root = np.linalg.cholesky(covariance)
        numbers = centre, root, np.linalg.inv(root), stride, independent
        proposal = _Proposal._make(
            [*(np.asarray(x, float_type()) for x in numbers), np.int32(thinning)]
        )

        def share(rows: range) -> Transition:
            if not chains:
                state = jax.tree.map(lambda x: x[rows.start : rows.stop], (words, first))
                chains.append(Chains(_transition, _blank, filters.particles, state, _LONGEST_BLOCK))
            return chains[0].run((target, proposal), length, report)

        return hosts.shared(share, count, lambda: (target, proposal, words))

    stride, independent, seen = 2.38 / size**0.5, 0.5, starts[:, None][:, :0]
    for length in np.diff(np.round(warmup * np.array([0, 0.15, 0.4, 1])).astype(int)):
        found = run(int(length))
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
    return run(draws, thinning), thinning


def _point_at(particles: int, target: Target, key: Array, _: None, position: Array) -> Point:
    dynamics, prior = target.at(position)
    filtering, choosing = jax.random.split(key)

    def keep(moved: Any, chosen: Any) -> tuple[Any, Array]:
        return moved.particle.counts + moved.flows, chosen.ancestors

    def back(place: Array, stop: tuple[Any, Array]) -> tuple[Array, Array]:
        place = stop[1][place]
        return place, jnp.stack(picked(stop[0], place))

    found, swarm, past = dynamics.run(filtering, target.agenda, particles, keep)
    last = jax.random.randint(choosing, (), 0, particles, jnp.int32)
    path = lax.scan(back, last, past, reverse=True)[1]
    return Point(
        position, or_impossible(found.log_likelihood + prior), path, picked(swarm.memory, last)
    )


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
        return Transition(
            state.position, so_far.accepted + kind * info.is_accepted, so_far.tried + kind
        )

    found = lax.fori_loop(jnp.int32(0), proposal.thinning, step, _blank(shared, chain))
    return (words, found.point), found


def _blank(_: Any, chain: Any) -> Transition:
    return Transition(chain[1], jnp.zeros(2, jnp.int32), jnp.zeros(2, jnp.int32))
