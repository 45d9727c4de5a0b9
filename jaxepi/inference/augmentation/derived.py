"""What follows from each draw: reproduction numbers, day-ahead predictions and the deviance."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.analysis.threshold.effective import current_number
from jaxepi.analysis.threshold.next_generation import basic_number
from jaxepi.inference.augmentation.moves.guide import running
from jaxepi.inference.augmentation.posterior.density import chances, log_likelihood
from jaxepi.inference.augmentation.posterior.structure import stoichiometry
from jaxepi.inference.augmentation.posterior.target import Target, Values
from jaxepi.inference.problem.unknowns import fill
from jaxepi.models.inputs import Inputs
from jaxepi.runtime.batching import PerReplicate, map_replicates
from jaxepi.runtime.programs import compiled
from jaxepi.runtime.sharding import run_sharded
from jaxepi.simulation import status

_WEEK = 7


class Derived(NamedTuple):
    """For each draw: R0, R on each day, and each flow's chance for one person on each day."""

    r0: Any
    rt: Any
    chances: Any


def derive(target: Target, values: Values, counts: np.ndarray) -> Derived:
    """The draw comes first on `values` and `counts`. Without infections, R is NaN."""
    rows = jax.tree.map(PerReplicate, (dict(values), running(counts)))
    return jax.device_get(run_sharded(_for_each, None, (target, *rows)))


def _for_each(_: None, tree: Any) -> Derived:
    def one(tree: tuple[Target, Values, Array]) -> Derived:
        target, values, totals = tree
        model, state = target.model, tuple(x[:-1] for x in target.states(totals))
        each = jnp.stack(chances(model, target.rates(target.daily(values), state)))
        if not any(flow.new_infection for flow in model.flows.values()):
            return Derived(jnp.nan, jnp.nan * target.times, each)
        parameters = fill(target.parameters, values)

        def sound(number: Array, code: Array) -> Array:
            return jnp.where(code == status.OK, number, jnp.nan)

        def at(day: tuple[Array, Any]) -> Array:
            return sound(*current_number(model, Inputs(parameters, day[1]), day[0]))

        first = Inputs(parameters, tuple(target.initial))
        r0 = sound(*basic_number(model, first, target.times[0], None))
        return Derived(r0, lax.map(at, (target.times, state)), each)

    return map_replicates(one, tree)


def day_ahead(
    target: Target, counts: np.ndarray, each: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each day's counts drawn afresh from that day's reconstructed state, and a test of them.

    Returns:
        The new counts, of the shape of `counts`; and for each flow the share of draws in which
        their weekly sums stray at least as far from expectation as the reconstructed ones do.
    """
    change = stoichiometry(target.model)
    states = target.initial[:, None] + change @ running(counts)[..., :-1]
    people, arriving = (change < 0).T @ states, (change >= 0).all(0, keepdims=True).T
    fresh = np.where(
        arriving,
        random.poisson(each * arriving),
        random.binomial(people.astype(np.int64), np.clip(each, 0, 1)),
    )
    weeks = np.arange(0, counts.shape[-1], _WEEK)
    expected = np.add.reduceat(np.where(arriving, each, people * each), weeks, -1)

    def misfit(daily: np.ndarray) -> np.ndarray:
        # On the scale of square roots, weeks with few events cannot dominate.
        return ((np.sqrt(np.add.reduceat(daily, weeks, -1)) - np.sqrt(expected)) ** 2).sum(-1)

    return fresh.astype(np.int32), (misfit(fresh) >= misfit(counts)).mean(0)


def deviances(target: Target, values: Values, counts: np.ndarray) -> tuple[float, float]:
    """For complete `counts`: the mean deviance, and the deviance at the posterior's center.

    The center is the mean, but for a change point, where it is the likeliest day.
    """
    days = () if target.switches is None else target.switches.names

    def with_center(name: str, draws: np.ndarray) -> np.ndarray:
        seen, often = np.unique(draws, return_counts=True)
        return np.append(draws, seen[often.argmax()] if name in days else draws.mean())

    rows = {name: with_center(name, np.asarray(draws)) for name, draws in values.items()}
    found = -2 * np.asarray(_likelihoods(target, rows, running(counts)))
    return float(found[:-1].mean()), float(found[-1])


@compiled
def _likelihoods(target: Target, rows: Values, totals: Array) -> Array:
    return lax.map(lambda values: log_likelihood(target, values, totals), rows)
