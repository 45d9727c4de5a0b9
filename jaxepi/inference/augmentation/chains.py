"""Start the chains, warm them up, and collect their draws."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxepi.errors import InputError
from jaxepi.inference.augmentation import posterior
from jaxepi.inference.augmentation.inputs.outbreak import Outbreak
from jaxepi.inference.augmentation.inputs.priors import prior_days
from jaxepi.inference.augmentation.moves.collapse import summable_flow
from jaxepi.inference.augmentation.moves.guide import make_guide, make_plan
from jaxepi.inference.augmentation.moves.joint import Latent, find_leaps
from jaxepi.inference.augmentation.moves.sweep import (
    Chain,
    Draw,
    Scheme,
    Stage,
    draw_of,
    transition,
)
from jaxepi.inference.augmentation.posterior import Position, Target, is_possible, running
from jaxepi.inference.mcmc.driver import Budget, Chains
from jaxepi.inference.problem.unknowns import DRAWS
from jaxepi.random.streams import numpy_random
from jaxepi.results.diagnostics import bulk_ess
from jaxepi.runtime.batching import PerReplicate
from jaxepi.runtime.blocks import Report, progress_bar
from jaxepi.runtime.programs import compiled

MOST_THINNING = 50
_BLOCK = 50  # The most draws that one call makes for each chain.
_STARTING_TRIES = 50


class Run(NamedTuple):
    draws: Draw
    prior: dict[str, np.ndarray]
    scheme: Scheme
    thin: int
    trading: bool


def prior_positions(target: Target, key: Array) -> Position:
    """Independent draws of the unknowns, with all the switches present."""
    none, switches = np.zeros((DRAWS, 0)), target.switches
    free = target.priors.positions(key) if target.priors.names else none
    if switches is None:
        return Position(free, none, none)
    levels = [
        prior.positions(jax.random.fold_in(key, index + 1)) if prior else np.zeros((DRAWS, 1))
        for index, prior in enumerate(switches.levels)
    ]
    days = prior_days(switches, numpy_random(key), DRAWS)
    return Position(free, np.hstack(levels), days.astype(float))


@compiled
def _values_and_fit(target: Target, positions: Position, totals: Array) -> tuple[Any, Array]:
    def one(position: Position) -> tuple[Any, Array]:
        values = target.values(position)[0]
        return values, posterior.log_likelihood(target, values, totals)

    return jax.lax.map(one, positions)


def starting_point(
    outbreak: Outbreak, positions: Position, key: Array
) -> tuple[Position, np.ndarray, dict[str, np.ndarray]]:
    """Possible counts, the best for them of a few of the prior's draws, and all those draws."""
    counts = outbreak.starting_counts(key)
    values, fits = jax.device_get(_values_and_fit(outbreak.target, positions, running(counts)))
    order = numpy_random(key).permutation(DRAWS)
    if not len(tried := order[is_possible(fits[order])][:_STARTING_TRIES]):
        raise InputError(
            f"None of {DRAWS} draws from the priors could produce these events. Check that "
            "the priors keep every rate positive and respect the model's conditions."
        )
    best = tried[np.argmax(fits[tried])]
    return Position(*(part[best] for part in positions)), counts, values


def _spreads(draws: np.ndarray) -> np.ndarray:
    """Like the sd of each column, but bounded, since a vague prior's is no guide to a step."""
    low, high = np.quantile(draws, [0.16, 0.84], axis=0) if draws.size else np.zeros((2, 0))
    return np.where(high > low, (high - low) / 2, 1.0)


def run_sweeps(
    outbreak: Outbreak,
    key: Array,
    *,
    method: str,
    chains: int,
    draws: int,
    warmup: int,
    thin: int | None,
    budget: Budget,
) -> Iterator[Run]:
    """The draws, and then those of ever longer runs."""
    target, sums, progress = outbreak.target, outbreak.known.sums, budget.progress
    summed = summable_flow(target) if method == "gibbs" else None
    scheme = Scheme(method, summed, bool(set(np.flatnonzero(target.record.open.any(1))) - {summed}))
    positions = prior_positions(target, jax.random.fold_in(key, 0))
    keys = [jax.random.fold_in(key, index + 1) for index in range(chains)]
    starts = [starting_point(outbreak, positions, own) for own in keys]
    root = np.diag(0.3 * _spreads(positions.free))
    headings = np.ones(len(target.model.flows))
    latents = [Latent(position, running(counts), headings) for position, counts, _ in starts]
    seeds = [numpy_random(own).integers(2**64, dtype="u8") for own in keys]
    state = _stacked([Chain(x, root, seed) for x, seed in zip(latents, seeds, strict=True)])
    typical = np.array([counts for _, counts, _ in starts])
    spreads = np.minimum(_spreads(positions.levels), 2.0)
    leaps = np.zeros((len(headings), len(root) + len(spreads)))

    driver = Chains(transition, draw_of, scheme, state, _BLOCK)

    def run(count: int, gain: float, thin: int, leaps: Any, typical: Any, report: Report) -> Draw:
        """`typical` has each chain's usual counts, which guide its moves."""
        guides = jax.tree.map(PerReplicate, _stacked([make_guide(target, x) for x in typical]))
        options: Any = dict(summed=scheme.summed, spreads=spreads, leaps=leaps)
        plan = make_plan(method, target, sums, typical.mean(0), **options)
        stage = Stage(target, plan, guides, np.float64(gain), np.int64(thin))
        return driver.run(stage, count, report)

    stages = _warmup_stages(warmup)
    with progress_bar("Warming up", sum(count for count, *_ in stages), progress) as report:
        for stage in stages:
            latest = run(*stage, leaps, typical, report)
            typical = latest.counts[:, latest.counts.shape[1] // 2 :].mean(1)
            leaps = find_leaps(latest.positions, latest.counts)
    thin = thin or _thinning(latest, stages[-1][2])

    def more(count: int, report: Report) -> Draw:
        return run(count, 0.0, thin, leaps, typical, report)

    with progress_bar("Sampling", draws, progress) as report:
        first = more(draws, report)
    trading = scheme.others and bool(make_plan(method, target, sums, typical[0]).tries)
    for kept, thinning in budget.doubling(first, more):
        yield Run(kept, starts[0][2], scheme, thin * thinning, trading)


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _warmup_stages(sweeps: int) -> list[tuple[int, float, int]]:
    """For each stage its draws, its gain and its sweeps a draw. The guides change in between."""
    every = math.ceil(sweeps / (20 * _BLOCK))
    stages = ((0.1, 1.0), (0.1, 0.3), (0.2, 0.1), (0.6, 0.02))
    return [
        (_BLOCK * max(round(share * sweeps / (every * _BLOCK)), 1), gain, every)
        for share, gain in stages
    ]


def _thinning(warm: Draw, every: int) -> int:
    """Sweeps enough between draws for the slowest unknown to forget most of its last value."""
    series = [*warm.values.values(), *np.moveaxis(warm.counts.sum(-1), -1, 0)]
    sizes = [size for x in series if np.isfinite(size := bulk_ess(x.astype(float)))]
    memory = warm.counts.shape[0] * warm.counts.shape[1] * every / min(sizes, default=np.inf)
    return int(np.clip(math.ceil(0.7 * memory), 1, MOST_THINNING))
