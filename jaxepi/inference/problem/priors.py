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
from numpyro.distributions import Distribution, biject_to

from jaxepi.errors import InputError
from jaxepi.inference.problem.unknowns import Shapes, unpack
from jaxepi.runtime.tracing import float_type

PRIOR_DRAWS = 1000


class Priors(eqx.Module):
    """Their settings are leaves, so that a new prior of the same family does not compile again."""

    names: tuple[str, ...] = eqx.field(static=True)
    distributions: tuple[Distribution, ...]

    def __init__(self, priors: Mapping[str, Distribution]) -> None:
        self.names = tuple(priors)
        self.distributions = tuple(map(_with_arrays, priors.values()))

    def at(self, position: Array) -> tuple[dict[str, Array], Array]:
        """The values at a position, and the log density of that position."""
        values, density = {}, jnp.zeros((), position.dtype)
        parts = unpack(self._free_shapes(), position)
        for (name, free), prior in zip(parts.items(), self.distributions, strict=True):
            onto = biject_to(prior.support)
            value = values[name] = onto(free)
            density += prior.log_prob(value).sum() + onto.log_abs_det_jacobian(free, value).sum()
        return values, density

    def positions(self, key: Array) -> np.ndarray:
        """Independent draws, shape `(PRIOR_DRAWS, position)`."""
        parts = [_draws(prior, key, i)[1] for i, prior in enumerate(self.distributions)]
        # A vague prior's draws can round onto the edge of its support.
        edge = math.log(np.finfo(float_type()).max) - 5
        return np.nan_to_num(np.concatenate(jax.device_get(parts), 1), posinf=edge, neginf=-edge)

    def _free_shapes(self) -> Shapes:
        shapes = (biject_to(p.support).inverse_shape(p.shape()) for p in self.distributions)
        return tuple(zip(self.names, map(tuple, shapes), strict=True))


def typical_value(name: str, prior: Any) -> np.ndarray:
    """The median of some draws, for checking the inputs that hold a prior."""
    if not isinstance(prior, Distribution):
        raise InputError(f"The prior of {name} must come from numpyro.distributions.")
    if prior.support.is_discrete:
        raise InputError(f"The prior of {name} is discrete. Give a continuous distribution.")
    try:
        values = _draws(_with_arrays(prior), jax.random.key(0), 0)[0]
    except NotImplementedError:
        raise InputError(
            f"The prior of {name} cannot be drawn from. Give a proper distribution."
        ) from None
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
    values = prior.sample(jax.random.fold_in(key, index), (PRIOR_DRAWS,))
    return values, biject_to(prior.support).inv(values).reshape(PRIOR_DRAWS, -1)
