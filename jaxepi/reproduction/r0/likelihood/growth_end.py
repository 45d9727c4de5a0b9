"""Where transmission first changed, by weighing each possible row against no change at all.

A candidate row starts its own filters from what was believed then, with R0 multiplied by each of
a set of factors. The counts are read in order until some change is beyond doubt, as in Shiryaev's
rule, so that later waves have no say.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.reproduction.r0.likelihood import branching
from jaxepi.reproduction.r0.likelihood.branching import Belief
from jaxepi.reproduction.r0.likelihood.grid import Grid, GridSettings, advanced, first_grid

FIRST_CANDIDATE = 4
_OPEN_CANDIDATES = 64  # An older one is dropped: the counts since have not borne it out.
_BEYOND_DOUBT = 9.0  # Log odds.
_FALLS = (0.04, 0.13, 0.22, 0.31, 0.4, 0.49, 0.58, 0.67, 0.75, 0.83, 0.9, 0.96)
_RISES = (1.07, 1.25, 1.6, 2.5)
_FACTORS = np.array(_FALLS + _RISES)
_LOG_FACTOR_PRIOR = np.log(np.where(_FACTORS < 1, 0.9 / len(_FALLS), 0.1 / len(_RISES)))


class Candidate(NamedTuple):
    """Filters of shape `(level, factor)`, and their joint log probability with the counts."""

    r0: Array
    belief: Belief
    log_mass: Array


class Evidence(NamedTuple):
    """Log odds against no change, after reading `rows` counts.

    Attributes:
        falls: For a fall just after each number of rows, shape `(time,)`.
        rises: Likewise.
    """

    falls: Array
    rises: Array
    rows: Array


State = tuple[Grid, Candidate, Evidence]


def weigh_changes(_: None, shared: tuple[GridSettings, Array], job: tuple[Array, ...]) -> Evidence:
    """`shared` also holds the log prior odds of a change in one row."""
    counts, length, population = job
    known, log_hazard = shared[0].among(population), shared[1]

    def read(state: State) -> State:
        grid, candidates, (_, _, row) = state
        new = _candidate(known, grid, log_hazard)
        candidates = _stored(candidates, new, row)
        grid = advanced(known, counts, grid, row, row + 1)
        unchanged = _log_sum(grid.log_masses(known))

        def update(start: Array, carry: tuple[Candidate, Array, Array]) -> tuple:
            candidates, falls, rises = carry
            one = jax.tree.map(lambda x: x[start % _OPEN_CANDIDATES], candidates)
            belief, score = branching.observe(
                known.process, one.belief, one.r0, known.noise, counts[row]
            )
            one = Candidate(one.r0, belief, one.log_mass + score)
            fall, rise = jnp.split(one.log_mass - unchanged, [len(_FALLS)], axis=1)
            falls, rises = falls.at[start].set(_log_sum(fall)), rises.at[start].set(_log_sum(rise))
            return _stored(candidates, one, start), falls, rises

        oldest = jnp.maximum(FIRST_CANDIDATE, row + 1 - _OPEN_CANDIDATES)
        carry = (candidates, never, never)
        candidates, falls, rises = lax.fori_loop(oldest, row + 1, update, carry)
        return grid, candidates, Evidence(falls, rises, row + 1)

    def undecided(state: State) -> Array:
        found = state[2]
        return (found.rows < length) & (jnp.maximum(found.falls, found.rises).max() < _BEYOND_DOUBT)

    never, grid = jnp.full_like(counts, -jnp.inf), first_grid(known, counts[0])
    blank = jnp.zeros((_OPEN_CANDIDATES, len(known.noise), len(_FACTORS)))
    candidates = Candidate(blank, jax.tree.map(lambda _: blank, grid.belief), blank)
    first = (grid, candidates, Evidence(never, never, jnp.ones_like(length)))
    return lax.while_loop(undecided, read, first)[2]


def _candidate(known: GridSettings, grid: Grid, log_hazard: Array) -> Candidate:
    masses = grid.log_masses(known)
    evidence = jax.vmap(_log_sum)(masses)[:, None]
    weights = jnp.exp(masses - evidence)
    r0 = jnp.minimum((weights * grid.roots**2).sum(-1, keepdims=True) * _FACTORS, known.top**2)
    belief = branching.pooled(grid.belief, weights)
    belief = jax.tree.map(lambda x: jnp.broadcast_to(x[:, None], r0.shape), belief)
    return Candidate(r0, belief, evidence + log_hazard + _LOG_FACTOR_PRIOR)


def _stored(candidates: Candidate, one: Candidate, row: Array) -> Candidate:
    slot = row % _OPEN_CANDIDATES
    return jax.tree.map(
        lambda x, y: lax.dynamic_update_index_in_dim(x, y, slot, 0), candidates, one
    )


def _log_sum(logs: Array) -> Array:
    peak = logs.max()
    return peak + jnp.log(jnp.exp(logs - peak).sum())
