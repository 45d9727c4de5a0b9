"""One replicate's equations, and how closely a solver must follow them."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from jaxepi.models import dynamics
from jaxepi.models.dynamics import Arrays, Pieces, sum_of
from jaxepi.models.schedules import rows_read
from jaxepi.models.trees import Tree
from jaxepi.runtime.derivatives import Moving, along, moved_by, moving_in
from jaxepi.runtime.tracing import float_type
from jaxepi.runtime.trees import picked
from jaxepi.runtime.xla.products import with_products
from jaxepi.simulation.continuous.constants import Constants, Rates, Work, constants_of, local
from jaxepi.simulation.status import Failure

_DAYS_OF_FLOW, _MOST_POPULATIONS = 100, 10


class Settings(NamedTuple):
    """The settings of an `ODE`, with `rtol` filled in."""

    solver: Any
    step: float | None
    rtol: float
    atol: float | None
    max_step: float | None
    max_steps: int


class Stage(NamedTuple):
    people: Arrays  # A day, along each flow.
    rates: Arrays
    products: Arrays = ()  # Given back as `known` at the same point, they spare work.


class Equations:
    """The flows, and the tolerances that steps are held to.

    Error control that watches the state alone takes huge steps where nothing happens, as at I = 0,
    though derivatives may be growing fast there. So when the leaves `moving` are differentiated, it
    also watches a probe: the derivative along one mixture of them. The probe follows the state in
    every tuple of compartments or flows.
    """

    def __init__(self, settings: Settings, rates: Rates, work: Work, moving: Moving) -> None:
        network, inputs = rates.network, work.trial.job.inputs
        self.settings, self.network, self.rates = settings, network, rates
        self.initial = network.packed(inputs.initial)
        self.n, self.m = len(self.initial), network.flow_arrays
        self.longest = settings.max_step or dynamics.longest_step(network.model, inputs.parameters)
        counts = lax.stop_gradient(jnp.stack(self.initial))
        scale = jnp.where(counts.any(), counts.sum(), 1)
        self.smallest = jnp.maximum(jnp.where(counts > 0, counts, scale).min(), 1e-20 * scale)
        wide = counts.dtype == jnp.float64
        self.negligible = jnp.minimum(1e-3 * self.smallest, (1e-15 if wide else 1e-12) * scale)
        self.counted = dynamics.counted_exits(network.model)
        # A source that runs out ends at zero, where no relative accuracy can be had.
        self.near_empty = 1e-4 * settings.rtol * scale
        self.least: tuple[Any, ...] = (least_followed(),) * self.n
        if self.counted:
            least = tuple(jnp.full(x.shape, least_followed(), x.dtype) for x in self.initial)
            self.least = network.with_rows(least, dict.fromkeys(self.counted, self.near_empty))
        self.floor = -100 * ((settings.atol or 0) + settings.rtol * scale)
        self.probe = None
        if moving and settings.step is None:
            probed = _probed(work, moving)
            direction = _mixture(work, probed)
            self.probe = _only(
                moved_by(partial(constants_of, network), work, probed),
                constants_of(network, direction),
            )
            self.initial += network.packed(direction.trial.job.inputs.initial)

    def flows(
        self, near: Constants, t: Array, pieces: Pieces, state: Arrays, known: Arrays = ()
    ) -> Stage:
        at = _At(t, pieces, near.size, (state[: self.n], near.parameters, near.captured))
        if self.probe is None:
            return _flows(self.rates, at, known)
        probe = local(self.probe, pieces)
        direction = lax.stop_gradient((state[self.n :], probe.parameters, probe.captured))
        found, probed = _with_probe(self.rates, at, direction)
        return found._replace(people=found.people + probed)

    def mended(self, flows: Arrays) -> Arrays:
        """A derivative that does not exist must not stop the solve itself."""
        return flows[: self.m] + tuple(jnp.where(jnp.isfinite(x), x, 0) for x in flows[self.m :])

    def moved(self, state: Arrays, amounts: Arrays) -> Arrays:
        n, m, moved = self.n, self.m, self.network.moved
        return moved(state[:n], amounts[:m]) + (moved(state[n:], amounts[m:]) if state[n:] else ())

    def sizes(self, *states: Arrays) -> Arrays:
        """The probe has the state's units, and shares its scale so that it may cross zero."""
        largest = [
            abs(x[0]) if len(x) == 1 else jnp.maximum(*map(abs, x))
            for x in zip(*states, strict=True)
        ]
        return lax.stop_gradient(tuple(sum_of(largest[i :: self.n]) for i in range(self.n)))

    def first_tolerances(self) -> Arrays:
        """The absolute errors allowed in each compartment.

        An empty one cannot be filled to a relative accuracy. But once it has held more than a
        negligible count, it is followed however far it falls, since it may grow again from there.
        """
        if self.settings.atol is not None:
            return tuple(jnp.full_like(x, self.settings.atol) for x in self.initial[: self.n])
        loose = self.settings.rtol * self.negligible
        pairs = zip(self.sizes(self.initial), self.least, strict=True)
        return tuple(jnp.where(x > 0, least, jnp.maximum(loose, least)) for x, least in pairs)

    def tolerances(self, before: Arrays, sizes: Arrays) -> Arrays:
        if self.settings.atol is not None:
            return before
        rows = zip(before, sizes, self.least, strict=True)
        return tuple(jnp.where(size > self.negligible, least, old) for old, size, least in rows)

    def loosened(self, tolerances: Arrays, amounts: Arrays, h: Array, size: Array) -> Arrays:
        """Both ends of a flow of people a day are held to `rtol` of a whole campaign.

        When a source runs out, or the next stratum's turn comes, depends on all that flowed
        before. A relative accuracy there would cost many steps, and gain nothing.
        """
        model, flowed = self.network.model, self.network.indexable(lax.stop_gradient(amounts))
        for index, flow in model._of_kind("counted").items():
            if flow.new_infection:
                continue
            people = _DAYS_OF_FLOW * flowed[index].sum() / jnp.where(h > 0, h, 1)
            people = jnp.minimum(people, _MOST_POPULATIONS * size)
            error = lax.stop_gradient(jnp.where(flowed[index] > 0, self.settings.rtol * people, 0))
            ends = dict.fromkeys(filter(None, (flow.source, flow.target)), error)
            tolerances = self.network.added(tolerances, ends)
        return tolerances

    def overdraft(self, before: Arrays, after: Arrays) -> Array:
        """How far a step took a source of people a day below zero, as a squared error."""
        before, after = map(self.network.indexable, lax.stop_gradient((before, after)))
        depths = [jnp.max(jnp.minimum(before[i], 0) - after[i]) for i in self.counted]
        return (jnp.maximum(jnp.stack(depths).max(), 0) / self.near_empty) ** 2

    def at_ends(self, values: Arrays) -> Arrays:
        """For each flow, the value of its source, or of its target if it has no source."""
        return self.network.at("source", values, self.network.at("target", values, [0] * self.m))

    def check_counts(self, counts: Arrays) -> Array:
        return self.network.blame(
            [x < self.floor for x in counts[: self.n]], Failure.NEGATIVE_COUNT
        )


class _At(NamedTuple):
    time: Array
    pieces: Pieces
    size: Array
    inputs: tuple[Arrays, Any, list[Array]]  # The counts, the parameters and captured values.


def _flows(rates: Rates, at: _At, known: Arrays = ()) -> Stage:
    def rates_at(at: _At) -> Arrays:
        state, parameters, captured = at.inputs
        return rates(at.time, at.pieces, state, at.size, parameters, *captured)[0]

    found, products = with_products(rates_at, at, known)
    return Stage(rates.network.people_per_day(found, at.inputs[0]), found, products)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_probe(rates: Rates, at: _At, direction: Any) -> Any:
    """`_flows`, and the change in the flows along `direction`, which has `None` for zeros."""

    def changed(moving: Any) -> Any:
        found = _flows(rates, at._replace(inputs=eqx.combine(moving, at.inputs)))
        return found[0], found

    moving = jax.tree.map(
        lambda d, x: None if d is None else x, direction, at.inputs, is_leaf=lambda x: x is None
    )
    _, probed, found = jax.jvp(changed, (moving,), (direction,), has_aux=True)
    return found, probed


@partial(_with_probe.defjvp, symbolic_zeros=True)
def _not_the_probe(rates: Rates, primals: Any, tangents: Any) -> Any:
    """The probe only steers, so rates need no second derivative."""
    moving = moving_in(tangents[0])
    found, slopes = along(partial(_flows, rates), primals[0], moving, picked(tangents[0], moving))
    probed = _with_probe(rates, *lax.stop_gradient(primals))[1]
    return (found, probed), (slopes, zero_from_primal(probed, symbolic_zeros=True))


def least_followed() -> float:
    return 1e-290 if float_type() == jnp.float64 else 1e-33


def _only(kept: Moving, tree: Any) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [x if i in kept else None for i, x in enumerate(leaves)])


def _probed(work: Work, moving: Moving) -> Moving:
    """Matrices are dear to probe along. The initial counts excite the same modes in their place."""
    numbered = jax.tree.unflatten(jax.tree.structure(work), range(len(jax.tree.leaves(work))))
    leaves, (parameters, initial) = jax.tree.leaves(work), numbered.trial.job.inputs
    trees = jax.tree.leaves([x for x in parameters.values() if isinstance(x, Tree)])
    tables = jax.tree.leaves([x for x in parameters.values() if rows_read(x)])
    dear = {i for i in moving if i in trees or (leaves[i].ndim > 1 and i not in tables)}
    return tuple(sorted({*moving, *(initial if dear else ())} - (dear - set(initial))))


def _mixture(work: Work, moving: Moving) -> Work:
    """A direction that changes each moving leaf by about its own size, in unlike proportions."""
    leaves, structure = jax.tree.flatten(lax.stop_gradient(work))
    changes = (
        jnp.where(x == 0, 1, jnp.abs(x)) / (1 + 0.618 * i % 1) if i in moving else jnp.zeros_like(x)
        for i, x in enumerate(leaves)
    )
    return jax.tree.unflatten(structure, changes)
