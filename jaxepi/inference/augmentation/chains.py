"""Start the chains, warm them up, and collect their draws."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxepi.errors import InputError
from jaxepi.inference.augmentation.inputs.outbreak import Outbreak, numpy_random
from jaxepi.inference.augmentation.inputs.priors import prior_days
from jaxepi.inference.augmentation.moves.collapse import summable_flow
from jaxepi.inference.augmentation.moves.guide import make_guide, make_plan, running
from jaxepi.inference.augmentation.moves.joint import Latent, find_leaps
from jaxepi.inference.augmentation.moves.sweep import BLOCK, Acceptance, Chain, Scheme, advance
from jaxepi.inference.augmentation.posterior.arithmetic import is_possible
from jaxepi.inference.augmentation.posterior.density import log_likelihood
from jaxepi.inference.augmentation.posterior.target import Position, Target
from jaxepi.inference.problem.priors import PRIOR_DRAWS
from jaxepi.results.diagnostics import bulk_ess
from jaxepi.runtime.batching import PerReplicate
from jaxepi.runtime.progress import progress_bar
from jaxepi.runtime.sharding import run_sharded

MOST_THINNING = 50
_STARTING_TRIES = 50


class Draws(NamedTuple):
    """Each array has the axes `(chain, draw)` first, but for the acceptance, which has `chain`.

    Attributes:
        counts: Ends in `(flow, day)`.
    """

    values: dict[str, np.ndarray]
    positions: Position
    counts: np.ndarray
    acceptance: Acceptance


class Run(NamedTuple):
    draws: Draws
    prior: dict[str, np.ndarray]
    scheme: Scheme
    thin: int
    trading: bool


def prior_positions(target: Target, key: Array) -> Position:
    """Independent draws of the unknowns, with all the switches present."""
    none, switches = np.zeros((PRIOR_DRAWS, 0)), target.switches
    free = target.priors.positions(key) if target.priors.names else none
    if switches is None:
        return Position(free, none, none)
    levels = [
        prior.positions(jax.random.fold_in(key, index + 1)) if prior else np.zeros((PRIOR_DRAWS, 1))
        for index, prior in enumerate(switches.levels)
    ]
    days = prior_days(switches, numpy_random(key), PRIOR_DRAWS)
    return Position(free, np.hstack(levels), days.astype(float))


@jax.jit
def values_and_fit(target: Target, positions: Position, totals: Array) -> tuple[Any, Array]:
    def one(position: Position) -> tuple[Any, Array]:
        values = target.values(position)[0]
        return values, log_likelihood(target, values, totals)

    return jax.lax.map(one, positions)


def starting_point(
    outbreak: Outbreak, positions: Position, key: Array
) -> tuple[Position, np.ndarray, dict[str, np.ndarray]]:
    """Possible counts, the best for them of a few of the prior's draws, and all those draws."""
    counts = outbreak.starting_counts(key)
    values, fits = jax.device_get(values_and_fit(outbreak.target, positions, running(counts)))
    order = numpy_random(key).permutation(PRIOR_DRAWS)
    if not len(tried := order[is_possible(fits[order])][:_STARTING_TRIES]):
        raise InputError(
            f"None of {PRIOR_DRAWS} draws from the priors could produce these events. Check that "
            "the priors keep every rate positive and respect the model's conditions."
        )
    best = tried[np.argmax(fits[tried])]
    return Position(*(part[best] for part in positions)), counts, values


def _spreads(draws: np.ndarray) -> np.ndarray:
    """Like the sd of each column, but bounded, since a vague prior's is no guide to a step."""
    low, high = np.quantile(draws, [0.16, 0.84], axis=0) if draws.size else np.zeros((2, 0))
    return np.where(high > low, (high - low) / 2, 1.0)


def run_chains(
    outbreak: Outbreak,
    key: Array,
    *,
    method: str,
    chains: int,
    draws: int,
    warmup: int,
    thin: int | None,
    progress: bool | None,
) -> Run:
    target, sums = outbreak.target, outbreak.known.sums
    summed = summable_flow(target) if method == "gibbs" else None
    scheme = Scheme(method, summed, bool(set(np.flatnonzero(target.record.open.any(1))) - {summed}))
    positions = prior_positions(target, jax.random.fold_in(key, 0))
    keys = [jax.random.fold_in(key, index + 1) for index in range(chains)]
    starts = [starting_point(outbreak, positions, own) for own in keys]
    root = np.diag(0.3 * _spreads(positions.free))
    headings = np.ones(len(target.model.flows))
    state = _stacked(
        [
            Chain(
                Latent(position, running(counts), headings),
                root,
                numpy_random(own).integers(2**64, dtype="u8"),
            )
            for (position, counts, _), own in zip(starts, keys, strict=True)
        ]
    )
    typical = np.array([counts for _, counts, _ in starts])
    spreads = np.minimum(_spreads(positions.levels), 2.0)
    leaps = np.zeros((len(headings), len(root) + len(spreads)))

    def run(blocks: int, gain: float, thin: int, done: Callable[[int], None]) -> Draws:
        nonlocal state
        guides = _stacked([make_guide(target, counts) for counts in typical])
        plan = make_plan(
            method,
            target,
            sums,
            typical.mean(0),
            summed=scheme.summed,
            spreads=spreads,
            leaps=leaps,
        )
        found = []
        for _ in range(blocks):
            chain, guide = jax.tree.map(PerReplicate, (state, guides))
            tree = (target, chain, plan, guide, np.float64(gain), np.int64(thin))
            state, *block = jax.device_get(run_sharded(advance, scheme, tree))
            found.append(block)
            done(1)
        joined = jax.tree.map(lambda *parts: np.concatenate(parts, 1), *(b[:3] for b in found))
        accepted = jax.tree.map(lambda *x: np.mean(x, 0), *(b[3] for b in found))
        return Draws._make((*joined, accepted))

    stages = _warmup_stages(warmup)
    with progress_bar("Warming up", sum(blocks for blocks, *_ in stages), progress) as done:
        for blocks, gain, every in stages:
            latest = run(blocks, gain, every, done)
            typical = latest.counts[:, latest.counts.shape[1] // 2 :].mean(1)
            leaps = find_leaps(latest.positions, latest.counts)
    thin = thin or _thinning(latest, stages[-1][2])
    blocks = math.ceil(draws / BLOCK)
    with progress_bar("Sampling", blocks, progress) as done:
        found = run(blocks, 0.0, thin, done)
    trading = scheme.others and bool(make_plan(method, target, sums, typical[0]).tries)
    kept = jax.tree.map(lambda x: x[:, :draws], found[:3])
    return Run(Draws._make((*kept, found.acceptance)), starts[0][2], scheme, thin, trading)


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _warmup_stages(sweeps: int) -> list[tuple[int, float, int]]:
    """For each stage its blocks, its gain and its sweeps a draw. The guides change in between."""
    every = math.ceil(sweeps / (20 * BLOCK))
    stages = ((0.1, 1.0), (0.1, 0.3), (0.2, 0.1), (0.6, 0.02))
    return [
        (max(round(share * sweeps / (every * BLOCK)), 1), gain, every) for share, gain in stages
    ]


def _thinning(warm: Draws, every: int) -> int:
    """Sweeps enough between draws for the slowest unknown to forget most of its last value."""
    series = [*warm.values.values(), *np.moveaxis(warm.counts.sum(-1), -1, 0)]
    sizes = [size for x in series if np.isfinite(size := bulk_ess(x.astype(float)))]
    memory = warm.counts.shape[0] * warm.counts.shape[1] * every / min(sizes, default=np.inf)
    return int(np.clip(math.ceil(0.7 * memory), 1, MOST_THINNING))
