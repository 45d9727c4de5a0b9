"""What every optimiser and sampler takes."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, PyTree

from jaxepi.errors import InputError
from jaxepi.runtime.traces import Extensible


class Local(NamedTuple):
    """A loss near one position.

    Attributes:
        curvature: A positive semi-definite stand-in for the Hessian: Gauss-Newton's or Fisher's.
            It is `None` with too many unknowns.
        unit: Twice the rise in the loss at one standard error from its minimum.
        extra: Whatever else the caller wants from the best position.
    """

    loss: Any
    gradient: Any
    curvature: Any
    unit: Any
    extra: Any = None


class Problem(eqx.Module, Extensible):
    """A log density over some unknowns, for `optimize` and `run_chains`. It needs no model.

    Subclass this, declare its data as fields as in a dataclass, and write `log_density`. It is a
    pytree, so `jax.vmap` runs over many problems, and new data do not compile again.
    """

    @abc.abstractmethod
    def log_density(self, unknowns: PyTree) -> Float[Array, ""]:
        """Up to a constant, in JAX. `unknowns` is any pytree of float arrays, such as a dict."""

    def _has_corners(self) -> bool:
        """Whether its gradient is known to jump."""
        return False

    def _local(self, position: Array) -> Local:
        """Minus the log density near a vector of unknowns, with the size of its Hessian."""

        def slope(position: Array) -> tuple[Array, tuple[Array, Array]]:
            both = jax.jacfwd(lambda x: (-self.log_density(x),) * 2, has_aux=True)
            gradient, loss = both(position)
            return gradient, (loss, gradient)

        hessian, (loss, gradient) = jax.jacfwd(slope, has_aux=True)(position)
        sizes, axes = jnp.linalg.eigh(hessian)
        return Local(loss, gradient, (axes * jnp.abs(sizes)) @ axes.T, jnp.ones_like(loss))

    def _slope(self, position: Array) -> Local:
        """`_local`, without the curvature."""
        loss, gradient = jax.value_and_grad(lambda x: -self.log_density(x))(position)
        return Local(loss, gradient, None, jnp.ones_like(loss))

    def _residuals(self, position: Array) -> Array:
        raise InputError("This is no least-squares problem. Give a minimiser as `optimizer`.")


class OnVector(Problem):
    """A problem over a pytree like `example`, as one over a vector."""

    problem: Problem
    example: PyTree

    def __check_init__(self) -> None:
        if not isinstance(self.problem, Problem):
            raise InputError(
                f"`problem` must be of a subclass of jaxepi.Problem, not {self.problem!r}."
            )

    def log_density(self, unknowns: Array) -> Array:
        density = jnp.asarray(self.problem.log_density(self.unpacked(unknowns)))
        if density.shape:
            raise InputError(f"`log_density` must give one number, not shape {density.shape}.")
        return density

    def unpacked(self, vector: Array) -> PyTree:
        return ravel_pytree(self.example)[1](vector)


def as_unknowns(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), tree)
