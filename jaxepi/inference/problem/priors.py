"""The prior of each unknown, on its own scale and over the whole real line.

NumPyro is imported only where there is a distribution, so that a plain fit starts quickly.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.errors import InputError, warn
from jaxepi.inference.problem.unknowns import DRAWS, Shapes, Values, unpack
from jaxepi.random.supports import from_free, is_inside, log_prob, taken_apart, to_free
from jaxepi.runtime.tracing import float_type, is_traced

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

# Any other family is checked against its own draws, which takes a moment to compile.
_PLAIN = """
    Beta Cauchy Exponential Gamma HalfCauchy HalfNormal InverseGamma Laplace
    LeftTruncatedDistribution LogNormal LogUniform Normal RightTruncatedDistribution StudentT
    TwoSidedTruncatedDistribution Uniform
"""


class Flat(eqx.Module):
    """The prior of a `Free`: a density of 1 within its bounds. Its fields have the value's shape.

    Attributes:
        weights: Whether it is an array of a tree, whose entries are of size about 1.
    """

    start: Any  # These three are marked if they differ among groups.
    lower: Any
    upper: Any
    shape: tuple[int, ...] = eqx.field(static=True)
    weights: bool = eqx.field(static=True, default=False)

    def from_free(self, free: Array) -> tuple[Array, Array]:
        """By a logistic, an exponential or no function, as it has two bounds, one or none."""
        below, above, lower, upper, width = self._ends()
        both, one = below & above, below ^ above
        grown = jnp.exp(jnp.where(one, free, 0))
        value = jnp.where(below, lower + grown, jnp.where(above, upper - grown, free))
        logistic = jnp.log(width) + jax.nn.log_sigmoid(free) + jax.nn.log_sigmoid(-free)
        return (
            jnp.where(both, lower + width * jax.nn.sigmoid(free), value),
            jnp.where(both, logistic, jnp.where(one, free, 0)).sum(),
        )

    def to_free(self, value: Array) -> Array:
        below, above, lower, upper, _ = self._ends()
        rise = jnp.log(jnp.where(below, value - lower, 1))
        room = jnp.log(jnp.where(above, upper - value, 1))
        return jnp.where(below, rise - room, jnp.where(above, room, value))

    def _ends(self) -> tuple[Array, ...]:
        below, above = jnp.isfinite(self.lower), jnp.isfinite(self.upper)
        lower, upper = jnp.where(below, self.lower, 0), jnp.where(above, self.upper, 0)
        return below, above, lower, upper, jnp.where(below & above, upper - lower, 1)


Prior: TypeAlias = "Flat | Distribution"


class Priors(eqx.Module):
    """Their settings are leaves, so that a new prior of the same family does not compile again."""

    names: tuple[str, ...] = eqx.field(static=True)
    distributions: tuple[Prior, ...]
    weights: tuple[float, ...] = eqx.field(static=True)

    def __init__(
        self, priors: Mapping[str, Prior], weights: Mapping[str, float] | None = None
    ) -> None:
        """A prior that many groups share has a small weight in each."""
        self.names = tuple(priors)
        self.weights = tuple(weights[name] if weights else 1 for name in priors)
        self.distributions = tuple(map(_with_arrays, priors.values()))

    def by_name(self) -> dict[str, Prior]:
        return dict(zip(self.names, self.distributions, strict=True))

    def informative(self) -> "Priors":
        """Without those that are flat."""
        kept = {name: x for name, x in self.by_name().items() if not isinstance(x, Flat)}
        return Priors(kept, dict(zip(self.names, self.weights, strict=True)))

    def at(self, position: Array) -> tuple[dict[str, Array], Array]:
        """The values at a position, and the log density of that position."""
        values, density = {}, jnp.zeros((), position.dtype)
        parts = unpack(self.free_shapes(), position)
        for name, prior, weight in zip(self.names, self.distributions, self.weights, strict=True):
            onto = prior.from_free if isinstance(prior, Flat) else partial(from_free, prior)
            values[name], own = onto(parts[name])
            density += weight * own
        return values, density

    def parts_of(self, values: Values) -> list[Array]:
        """Each one's share of the position that gives these values."""
        return [
            (x.to_free(values[name]) if isinstance(x, Flat) else to_free(x, values[name])).ravel()
            for name, x in self.by_name().items()
        ]

    def log_prob(self, values: Values) -> Array:
        """On the values' own scale. It is minus infinity outside a support."""
        density = jnp.zeros(())
        for name, prior, weight in zip(self.names, self.distributions, self.weights, strict=True):
            if isinstance(prior, Flat):
                inside = (prior.lower <= values[name]) & (values[name] <= prior.upper)
                own = 0 * density
            else:
                inside, own = is_inside(prior, values[name]), log_prob(prior, values[name])
            density += jnp.where(jnp.all(inside), weight * own, -jnp.inf)
        return density

    def positions(self, key: Array) -> np.ndarray:
        """Independent draws, shape `(DRAWS, position)`."""
        parts = [_draws(prior, key, i)[1] for i, prior in enumerate(self.distributions)]
        # A vague prior's draws can round onto the edge of its support.
        edge = math.log(np.finfo(float_type()).max) - 5
        rows = np.concatenate([np.zeros((DRAWS, 0), float_type()), *jax.device_get(parts)], 1)
        return np.nan_to_num(rows, posinf=edge, neginf=-edge)

    def free_shapes(self) -> Shapes:
        return tuple(zip(self.names, map(_free_shape, self.distributions), strict=True))


@jax.ensure_compile_time_eval()
def typical_value(name: str, prior: Any) -> np.ndarray:
    """The median of some draws, for checking the inputs that hold a prior."""
    from numpyro.distributions import Delta, Distribution

    if not isinstance(prior, Distribution):
        raise InputError(f"The prior of {name} must come from numpyro.distributions.")
    if is_traced(prior):
        raise InputError(f"The prior of {name} is traced. Make it outside jit, vmap and grad.")
    if isinstance(prior, Delta):
        raise InputError(f"The prior of {name} is a single point. Give that number in its place.")
    if taken_apart(prior)[0].support.is_discrete:
        raise InputError(f"The prior of {name} is discrete. Give a continuous distribution.")
    try:
        values, positions = _draws(_with_arrays(prior), jax.random.key(0), 0)
    except NotImplementedError:
        raise InputError(
            f"The prior of {name} cannot be drawn from, or has a support that NumPyro cannot map "
            "the real line onto. Give a proper distribution, such as LogNormal."
        ) from None
    if not (_is_plain(taken_apart(prior)[0]) or _agrees(_with_arrays(prior), positions)):
        warn(
            f"The prior of {name} has a density that disagrees with its own draws, so the "
            "posterior may be wrong. That happens when its parts have unlike supports or it jumps. "
            "Give a smooth one on one interval, and shift or scale it as a whole with "
            "TransformedDistribution."
        )
    return np.asarray(np.median(values, axis=0))


@jax.ensure_compile_time_eval()
def support_of(name: str, prior: "Distribution") -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value of each entry."""
    root, transforms = taken_apart(prior)
    support = root.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    if support.event_dim:
        raise InputError(
            f"The prior of {name} ties its entries together, and its mode needs a constrained "
            "search, which fit does not have. Use jaxepi.sample."
        )
    limits = (("lower_bound", -np.inf), ("upper_bound", np.inf))
    ends = [jnp.broadcast_to(getattr(support, *limit), root.shape()) * 1.0 for limit in limits]
    for transform in transforms:
        ends = list(map(transform, ends))
    return np.nanmin(ends, 0), np.nanmax(ends, 0)


def described(prior: Any) -> str:
    """Such as `Gamma(concentration=2, rate=4)`."""
    if isinstance(prior, Flat):
        low, high = (described(getattr(x, "values", x)) for x in (prior.lower, prior.upper))
        return f"Uniform(low={low}, high={high})"
    if not hasattr(prior, "arg_constraints"):
        if np.size(prior) > 20:
            return "…"
        numbers = [f"{value:.4g}" for value in np.ravel(prior)]
        return f"[{', '.join(numbers)}]" if np.ndim(prior) else numbers[0]
    names = list(prior.arg_constraints)
    if set(names) <= {"low", "high"} and hasattr(prior, "base_dist"):
        names.insert(0, "base_dist")  # A truncated or transformed distribution.
    given = (f"{name}={described(getattr(prior, name))}" for name in names if hasattr(prior, name))
    return f"{type(prior).__name__}({', '.join(given)})"


def _with_arrays(prior: Prior) -> Prior:
    if isinstance(prior, Flat):
        return prior
    return jax.tree.map(lambda x: x if is_traced(x) else np.asarray(x, float_type()), prior)


@jax.jit
def _draws(prior: Prior, key: Array, index: int) -> tuple[Array, Array]:
    from numpyro.distributions import biject_to

    if isinstance(prior, Flat):  # Within two bounds.
        free = jax.random.logistic(jax.random.fold_in(key, index), (DRAWS, *prior.shape))
        return prior.from_free(free)[0], free.reshape(DRAWS, -1)
    root, transforms = taken_apart(prior)
    values = root.sample(jax.random.fold_in(key, index), (DRAWS,))
    positions = biject_to(root.support).inv(values).reshape(DRAWS, -1)
    for transform in transforms:
        values = transform(values)
    return values, positions


def _free_shape(prior: Prior) -> tuple[int, ...]:
    if isinstance(prior, Flat):
        return prior.shape
    from numpyro.distributions import biject_to

    root = taken_apart(prior)[0]
    return tuple(biject_to(root.support).inverse_shape(root.shape()))


def _is_plain(prior: "Distribution") -> bool:
    from numpyro.distributions import ExpandedDistribution, Independent

    if isinstance(prior, ExpandedDistribution | Independent):
        return _is_plain(prior.base_dist)
    return type(prior).__module__.startswith("numpyro.") and type(prior).__name__ in _PLAIN.split()


@jax.jit
def _agrees(prior: "Distribution", positions: Array) -> Array:
    """Stein's identity: over its own draws, a smooth density has E[f' + f * score] = 0."""
    score = jax.grad(lambda z: from_free(prior, z.reshape(_free_shape(prior)))[1])
    scores = jax.vmap(score)(positions)
    wave = jnp.tanh((positions - jnp.median(positions, 0)) / positions.std(0))
    terms = jnp.concatenate([scores, wave * scores + (1 - wave**2) / positions.std(0)], axis=1)
    return (abs(terms.mean(0)) <= 6 * terms.std(0) / DRAWS**0.5).all()
