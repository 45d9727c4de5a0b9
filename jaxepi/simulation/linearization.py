"""The infected compartments' equations as y' = (F - V) y (van den Driessche & Watmough).

General eigenvalue routines have no derivative where a matrix lacks a full set of eigenvectors,
which is usual here. So the linear algebra is in plain arithmetic, which has derivatives of every
order and compiles into fused loops.
"""

import copy
import math
from collections.abc import Collection, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.models import dynamics
from jaxepi.models.dynamics import Arrays, sum_of, with_some_of_each
from jaxepi.models.inputs import conditions_hold
from jaxepi.models.model import Model
from jaxepi.models.roles import Roles, infection_flows, roles
from jaxepi.runtime.tracing import float_type
from jaxepi.simulation import status
from jaxepi.simulation.matrix_free import MOST_DENSE, Map, leading_root
from jaxepi.simulation.network import Network
from jaxepi.simulation.status import Failure


def trace_count() -> float:
    """So few people that they change no answer, while their inverse can still be squared."""
    return 1e-60 if float_type() == jnp.float64 else 1e-12


def trace_rate() -> float:
    """A slope below this comes only of those few."""
    return 1e3 * trace_count()


def just_above_zero(state: Arrays) -> Arrays:
    """A guard such as `maximum(x.I, 0)` has a kink at zero, and only its upper side is real."""
    return tuple(x + jnp.where(x == 0, trace_count(), 0).astype(x.dtype) for x in state)


def _with_slopes_of(lifted: Array, exact: Array) -> Array:
    value = jnp.where(jnp.isnan(exact) & (abs(lifted) < 1e6 * trace_count()), 0, exact)
    return lax.stop_gradient(value) + (lifted - lax.stop_gradient(lifted))


class System:
    """A model with each schedule held at its value at time `t`.

    At a jump that is the value afterwards, unless `side` is a time just before.
    """

    def __init__(
        self, model: Model, parameters: dynamics.Parameters, t: Array, side: Array | None = None
    ) -> None:
        pieces = dynamics.pieces_at(parameters, t if side is None else side)
        self.model, self.t, self.is_held = model, t, False
        self.values = dynamics.values_at(model, parameters, t, pieces)

    def held(self) -> "System":
        """The same, with no moves between strata and no flows of people a day."""
        other = copy.copy(self)
        other.is_held = True
        return other

    @property
    def roles(self) -> Roles:
        return roles(self.model)

    def vector(self, state: Sequence[Array], names: Sequence[str]) -> Array:
        """The named compartments one after another, each with all its strata."""
        named = dict(zip(self.model.compartments, state, strict=True))
        return jnp.concatenate([jnp.ravel(named[name]) for name in names])

    def with_vector(self, state: Arrays, names: Sequence[str], vector: Array) -> Arrays:
        parts = vector.reshape(len(names), *self.model._shape)
        named = dict(zip(self.model.compartments, state, strict=True))
        return tuple((named | dict(zip(names, parts, strict=True))).values())

    def rates(self, state: Arrays) -> Arrays:
        size = dynamics.population(self.model, state)
        # Derivatives of I / N overflow in an empty stratum, where any N gives the same rate.
        size = jnp.where(size > 1e3 * trace_count(), size, 1)
        rates = dynamics.per_capita_rates(self.model, self.t, state, self.values, size)
        pairs = zip(self.model.flows.values(), rates, strict=True)
        return tuple(0 * x if self.is_held and flow._kind != "plain" else x for flow, x in pairs)

    def amounts(self, state: Arrays) -> Arrays:
        """People per day along each flow. At a count of zero, slopes are those from above."""

        def amounts(state: Arrays) -> Arrays:
            return dynamics.people_per_day(self.model, self.rates(state), state)

        lifted = amounts(just_above_zero(state))
        return tuple(map(_with_slopes_of, lifted, amounts(lax.stop_gradient(state))))

    def change(self, state: Arrays) -> Arrays:
        return dynamics.net_change(self.model, self.amounts(state))

    def traffic(self, state: Arrays) -> Arrays:
        """People per day who enter or leave each compartment: the scale of its net change."""
        pairs = list(zip(self.model.flows.values(), self.amounts(state), strict=True))
        return tuple(
            sum_of([0 * count, *(jnp.abs(x) for f, x in pairs if name in (f.source, f.target))])
            for name, count in zip(self.model.compartments, state, strict=True)
        )

    def cleared(self, state: Arrays, names: Sequence[str]) -> Arrays:
        """Empty the named compartments back into the susceptible ones that they came from."""
        before = dict(zip(self.model.compartments, state, strict=True))
        after = dict(before)
        for name in names:
            homes = self.roles.homes[name]
            present = sum_of(before[home] for home in homes)
            for i, home in enumerate(homes):
                share = jnp.where(present > 0, before[home], i == 0)
                share /= jnp.where(present > 0, present, 1)
                after[home] += before[name] * (share if len(homes) > 1 else 1)
            after[name] = jnp.zeros_like(before[name])
        return tuple(after.values())

    def check(self, state: Arrays) -> Array:
        """The status of the parameters, and of the rates with a little of every compartment."""
        rates = self.rates(with_some_of_each(state))
        broken = status.when(~conditions_hold(self.model, self.values), Failure.BAD_INPUT)
        return status.first(broken, Network(self.model).check_rates(rates))


class Linearization(NamedTuple):
    """Rows and columns run over the infected compartments, each with all its strata."""

    transmissions: Array  # F
    transitions: Array  # V
    entries: np.ndarray  # The rows of F that new infections enter.

    def next_generation(self) -> Array:
        return _unbounded(self.transmissions @ residence_times(self.transitions))

    def reproduction_number(self) -> Array:
        if not len(self.entries):
            return jnp.zeros((), self.transitions.dtype)
        times = residence_times(self.transitions)[:, self.entries]
        return _unbounded(leading_eigenvalue(self.transmissions[self.entries] @ times))


def _unbounded(cases: Array) -> Array:
    """Infinity for what comes of a stay that never ends."""
    return jnp.where(cases > negligible_rate(cases.dtype) ** -0.5, jnp.inf, cases)


def _powers(amounts: Map, nobody: Array) -> Array:
    """The power of the infected as which each flow goes, while they are few.

    It is read from two slopes, since `1 - exp(-y)` rounds to zero there while its slope does not.
    """
    (few,) = just_above_zero((nobody,))
    (some, near), (_, far) = (jax.jvp(amounts, (x,), (few / few,)) for x in (few, 2 * few))
    known = ~(abs(amounts(nobody)) > 0) & (some > 0) & (near > 0) & (far > 0)
    return lax.stop_gradient(jnp.where(known, 1 + jnp.log2(far / near), 1))


class _NearNobody:
    """The flows, shape `(flow, stratum)`, as a function of the infected. See `linearize`."""

    def __init__(
        self, system: System, state: Arrays, infections: Collection[str] | None, outbreak: bool
    ) -> None:
        model, infected = system.model, system.roles.infected
        infections = infection_flows(model) if infections is None else infections
        self.system, self.state, self.outbreak = system, state, outbreak
        self.seen = system.cleared(state, infected) if outbreak else state
        self.present = system.vector(state, infected)
        self.nobody = jnp.zeros_like(self.present)
        (self.few,), self.powers = just_above_zero((self.nobody,)), _powers(self, self.nobody)
        # Nobody can be infected in an empty stratum, so its states are cut off and left quickly.
        self.peopled = jnp.tile(jnp.ravel(sum_of(state) > 0), len(infected))
        self.new, self.other = np.zeros((2, len(infected), len(model.flows)), self.few.dtype)
        for j, (name, flow) in enumerate(model.flows.items()):
            if flow.source in infected:
                self.other[infected.index(flow.source), j] += 1
            if flow.target in infected and name in infections:
                self.new[infected.index(flow.target), j] += 1
            elif flow.target in infected:
                self.other[infected.index(flow.target), j] -= 1

    def __call__(self, y: Array) -> Array:
        system, infected = self.system, self.system.roles.infected
        rates = system.rates(system.with_vector(self.seen, infected, y))
        state = system.with_vector(self.state, infected, y)
        people = dynamics.people_per_day(system.model, rates, state)
        return jnp.stack(people).reshape(len(rates), -1)

    def scales(self, slopes: Map) -> Array:
        """During an outbreak, each flow's true size over that which its `slopes` give."""
        if not self.outbreak:
            return jnp.ones_like(self.powers)
        imported, linear = jnp.nan_to_num(self(self.nobody)), slopes(self.present)
        true = jnp.stack(self.system.amounts(self.state)).reshape(linear.shape) - imported
        usable = (linear > negligible_rate(linear.dtype)) & (true >= 0)
        return jnp.where(usable, true / jnp.where(usable, linear, 1), 1)

    def matrices(self) -> Linearization:
        """A flow that goes as a power of the infected has a slope of zero, or of infinity."""
        slopes, powers = jax.jacfwd(self)(self.few), self.powers[..., None]
        fixed = lax.stop_gradient(slopes)
        vanishing = (abs(fixed) < trace_rate()) | (powers > 1.001)
        endless = (powers < 0.999) & (fixed > 0) & ~vanishing
        slopes -= jnp.where(vanishing, fixed, 0)
        slopes = jnp.where(endless, 1 / negligible_rate(slopes.dtype), slopes)
        slopes *= self.scales(partial(jnp.matmul, slopes))[..., None]
        transmissions, transitions = _gathered(self.new, slopes), _gathered(self.other, slopes)
        kept = self.peopled[:, None] & self.peopled
        fastest = jnp.diagonal(transitions).max() * jnp.eye(len(kept), dtype=slopes.dtype)
        return Linearization(
            jnp.where(kept & ~(transmissions < 0), transmissions, 0),
            jnp.where(kept, transitions, fastest),
            np.flatnonzero(np.repeat(self.new.any(axis=1), slopes.shape[1])),
        )

    def products(self) -> tuple[Map, Map]:
        """The same F and V, as what they make of a vector."""
        slopes, steep = jax.linearize(self, self.few)[1], self.powers < 0.999
        scales = self.scales(slopes)
        if not self.outbreak:
            scales = jnp.where(steep, negligible_rate(scales.dtype) ** -0.6, self.powers < 1.001)
        fastest = lax.stop_gradient(abs(slopes(self.few / self.few)).sum(0).max())

        def product(signs: np.ndarray, elsewhere: Any, y: Array) -> Array:
            flows = scales * slopes(jnp.where(self.peopled, y, 0))
            return jnp.where(self.peopled, _gathered(signs, flows), elsewhere * y)

        return partial(product, self.new, 0), partial(product, self.other, fastest)


def _gathered(signs: np.ndarray, flows: Array) -> Array:
    none = jnp.zeros_like(flows[0])
    rows = [sum_of([none, *(row[j] * flows[j] for j in np.flatnonzero(row))]) for row in signs]
    return jnp.concatenate(rows)


def is_large(model: Model) -> bool:
    """Whether the infected have too many states for dense matrices."""
    return len(roles(model).infected) * math.prod(model._shape) > MOST_DENSE


def reproduction_number(
    system: System,
    state: Arrays,
    *,
    infections: Collection[str] | None = None,
    during_outbreak: bool = False,
) -> Array:
    """Of `linearize`, without its matrices if they are large. Then it is NaN if it is not found."""
    flows = _NearNobody(system, state, infections, during_outbreak)
    if is_large(system.model):
        return _unbounded(leading_root(*flows.products(), flows.nobody))
    return flows.matrices().reproduction_number()


def growth_rate(system: System, state: Arrays, *, during_outbreak: bool = False) -> Array:
    """Likewise."""
    flows = _NearNobody(system, state, None, during_outbreak)
    if is_large(system.model):
        new, other = flows.products()
        return leading_root(lambda y: new(y) - other(y), lambda y: y, flows.nobody)
    transmissions, transitions, _ = flows.matrices()
    return leading_eigenvalue(transmissions - transitions)


def linearize(
    system: System,
    state: Arrays,
    *,
    infections: Collection[str] | None = None,
    during_outbreak: bool = False,
) -> Linearization:
    """Differentiate the flows with respect to the infected, where there are none.

    Args:
        system: The equations.
        state: A state without infected people, unless `during_outbreak`.
        infections: The flows that count as new infections, if not all the marked ones.
        during_outbreak: Give what each infected person does now. The rates see the infected as
            susceptible again, which keeps every total that they may divide by, but act only on
            the true susceptibles. Each flow is then scaled to its true size, in case it is not
            proportional to the infected.
    """
    return _NearNobody(system, state, infections, during_outbreak).matrices()


def negligible_rate(dtype: jnp.dtype) -> float:
    """What stands for a rate of zero where it divides. Its inverse can still be squared."""
    return 1e-100 if dtype == jnp.float64 else 1e-18


def leading_eigenvalue(matrix: Array) -> Array:
    """The greatest real part of the eigenvalues of a matrix with no negative off its diagonal."""
    if len(matrix) == 1:
        return matrix[0, 0]
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    fixed = lax.stop_gradient(matrix)
    lift = -jnp.minimum(jnp.diagonal(fixed).min(), 0)
    # A shift of about the radius makes the real root the only one of its size, even in a cycle.
    rough = _radius(fixed + lift * identity, 6)
    shift = lift + jnp.where(rough > 0, rough, 1)
    squarings = jnp.finfo(matrix.dtype).nmant + 8
    root = _radius(matrix + shift * identity, squarings) - shift
    return jnp.where((rough > 0) | (lift > 0), root, root - lax.stop_gradient(root))


def _radius(matrix: Array, squarings: int) -> Array:
    """Gelfand's formula: the norm of the n-th power, to the power 1/n, for n = 2**squarings."""

    def normalised(power: Array) -> tuple[Array, Array]:
        norm = power.sum()
        return power / jnp.where(norm > 0, norm, 1), norm

    def square(carry: tuple[Array, Array], weight: Array) -> tuple[tuple[Array, Array], None]:
        power, norm = normalised(carry[0] @ carry[0])
        # A power that has underflowed has nothing more to say.
        return (power, carry[1] + weight * jnp.log(jnp.where(norm > 0, norm, 1))), None

    power, norm = normalised(matrix)
    weights = jnp.asarray([0.5 ** (i + 1) for i in range(squarings)], matrix.dtype)
    (_, logarithm), _ = lax.scan(square, (power, jnp.zeros_like(norm)), weights)
    return norm * jnp.exp(logarithm)


def residence_times(transitions: Array) -> Array:
    """The inverse of V: the days spent in each row's state, having started in each column's.

    A state that is never left gets an enormous finite stay, so that it spoils only what leads to
    it. Such matrices need no pivoting, and none of their pivots is negative.
    """
    count, dtype = len(transitions), transitions.dtype
    least = 8 * jnp.finfo(dtype).eps * jnp.abs(jnp.diagonal(transitions))
    rows = jnp.arange(count)

    def eliminate(k: Array, both: Array) -> Array:
        pivot = jnp.where(both[k, k] <= least[k], negligible_rate(dtype), both[k, k])
        row = both[k] / pivot
        return jnp.where((rows == k)[:, None], row, both - both[:, k, None] * row)

    both = jnp.concatenate([transitions, jnp.eye(count, dtype=dtype)], axis=1)
    return lax.fori_loop(0, count, eliminate, both)[:, count:]
