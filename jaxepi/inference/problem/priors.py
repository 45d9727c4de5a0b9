"""NumPyro priors as one density over an unconstrained vector."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Delta, Distribution, ExpandedDistribution, Independent, biject_to

from jaxepi.errors import InputError, warn
from jaxepi.inference.problem.unknowns import DRAWS, Shapes, unpack
from jaxepi.random.supports import from_free, taken_apart
from jaxepi.runtime.tracing import float_type

# Any other family is checked against its own draws, which takes a moment to compile.
_PLAIN = """
    Beta Cauchy Exponential Gamma HalfCauchy HalfNormal InverseGamma Laplace
    LeftTruncatedDistribution LogNormal LogUniform Normal RightTruncatedDistribution StudentT
    TwoSidedTruncatedDistribution Uniform
"""


class Priors(eqx.Module):
    """Their settings are leaves, so that a new prior of the same family does not compile again."""

    names: tuple[str, ...] = eqx.field(static=True)
    distributions: tuple[Distribution, ...]
    weights: tuple[float, ...] = eqx.field(static=True)

    def __init__(
        self, priors: Mapping[str, Distribution], weights: Mapping[str, float] | None = None
    ) -> None:
        """A prior that many groups share has a small weight in each."""
        self.names, self.weights = (
            tuple(priors),
            tuple(weights[name] if weights else 1 for name in priors),
        )
        self.distributions = tuple(map(_with_arrays, priors.values()))

    def at(self, position: Array) -> tuple[dict[str, Array], Array]:
        """The values at a position, and the log density of that position."""
        values, density = {}, jnp.zeros((), position.dtype)
        parts = unpack(self.free_shapes(), position)
        for name, prior, weight in zip(self.names, self.distributions, self.weights, strict=True):
            values[name], own = from_free(prior, parts[name])
            density += weight * own
        return values, density

    def positions(self, key: Array) -> np.ndarray:
        """Independent draws, shape `(DRAWS, position)`."""
        parts = [_draws(prior, key, i)[1] for i, prior in enumerate(self.distributions)]
        # A vague prior's draws can round onto the edge of its support.
        edge = math.log(np.finfo(float_type()).max) - 5
        rows = np.concatenate([np.zeros((DRAWS, 0), float_type()), *jax.device_get(parts)], 1)
        return np.nan_to_num(rows, posinf=edge, neginf=-edge)

    def free_shapes(self) -> Shapes:
        return tuple(zip(self.names, map(_free_shape, self.distributions), strict=True))


def typical_value(name: str, prior: Any) -> np.ndarray:
    """The median of some draws, for checking the inputs that hold a prior."""
    if not isinstance(prior, Distribution):
        raise InputError(f"The prior of {name} must come from numpyro.distributions.")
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


def described(prior: Any) -> str:
    """Such as `Gamma(concentration=2, rate=4)`."""
    if not isinstance(prior, Distribution):
        if np.size(prior) > 20:
            return "…"
        numbers = [f"{value:.4g}" for value in np.ravel(prior)]
        return f"[{', '.join(numbers)}]" if np.ndim(prior) else numbers[0]
    names = list(prior.arg_constraints)
    if set(names) <= {"low", "high"} and hasattr(prior, "base_dist"):
        names.insert(0, "base_dist")  # A truncated or transformed distribution.
    given = (f"{name}={described(getattr(prior, name))}" for name in names if hasattr(prior, name))
    return f"{type(prior).__name__}({', '.join(given)})"


def _with_arrays(prior: Distribution) -> Distribution:
    return jax.tree.map(partial(np.asarray, dtype=float_type()), prior)


@jax.jit
def _draws(prior: Distribution, key: Array, index: int) -> tuple[Array, Array]:
    root, transforms = taken_apart(prior)
    values = root.sample(jax.random.fold_in(key, index), (DRAWS,))
    positions = biject_to(root.support).inv(values).reshape(DRAWS, -1)
    for transform in transforms:
        values = transform(values)
    return values, positions


def _free_shape(prior: Distribution) -> tuple[int, ...]:
    root = taken_apart(prior)[0]
    return tuple(biject_to(root.support).inverse_shape(root.shape()))


def _is_plain(prior: Distribution) -> bool:
    if isinstance(prior, ExpandedDistribution | Independent):
        return _is_plain(prior.base_dist)
    return type(prior).__module__.startswith("numpyro.") and type(prior).__name__ in _PLAIN.split()


@jax.jit
def _agrees(prior: Distribution, positions: Array) -> Array:
    """Stein's identity: over its own draws, a smooth density has E[f' + f * score] = 0."""
    scores = jax.vmap(jax.grad(lambda z: from_free(prior, z.reshape(_free_shape(prior)))[1]))(
        positions
    )
    wave = jnp.tanh((positions - jnp.median(positions, 0)) / positions.std(0))
    terms = jnp.concatenate([scores, wave * scores + (1 - wave**2) / positions.std(0)], axis=1)
    return (abs(terms.mean(0)) <= 6 * terms.std(0) / DRAWS**0.5).all()
