"""The vectors that methods move in, and the prior density over them, for one group.

A sampler needs the whole real line. An optimiser needs to reach a bound, so it has its own.
"""

import abc
import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.inference.problem.priors import Priors
from jaxepi.inference.problem.unknowns import Latent, Shapes, Values, fill, is_slot, size_of, unpack


class Terms(NamedTuple):
    """Minus a log density, with a row for each of its terms.

    Attributes:
        scores: Each term's mean over its standard deviation, which is held fixed. Their Jacobian
            J gives the Fisher information, JᵀJ.
        log_sds: The logarithms of those standard deviations, with the means held fixed.
    """

    loss: Array
    scores: Array
    log_sds: Array


def joined(parts: Sequence[Terms]) -> Terms:
    losses, *rows = zip(*parts, strict=True)
    return Terms(sum(losses[1:], losses[0]), *map(jnp.concatenate, rows))


class Coordinates(eqx.Module):
    priors: Priors
    latents: tuple[Latent, ...]  # Those whose innovations count.
    shapes: Shapes = eqx.field(static=True)  # Of the parts of a position.

    @abc.abstractmethod
    def at(self, position: Array) -> tuple[dict[str, Array], Array]:
        """The values by name, and the log density of `priors` alone."""

    def with_prior(self, position: Array) -> tuple[dict[str, Array], Array]:
        """The values by name, and the whole log prior density."""
        values, density = self.at(position)
        return values, density - sum(x.loss for x in self.innovations(values))

    def innovations(self, values: Values) -> list[Terms]:
        """Of each latent, as a density over the logarithms of its levels."""

        def terms(latent: Latent) -> Terms:
            steps, log_sd = latent.innovations(values[latent.levels]).ravel(), jnp.log(latent.sd)
            loss = jnp.sum((steps / latent.sd) ** 2) / 2 - latent.log_volume
            loss += steps.size * (log_sd + math.log(2 * math.pi) / 2)
            return Terms(loss, steps / lax.stop_gradient(latent.sd), jnp.full_like(steps, log_sd))

        return [terms(fill(latent, values)) for latent in self.latents]

    def prior_hessian(self, position: Array) -> Array | None:
        """Of minus the log density of `priors`, if there are any."""
        return jax.hessian(lambda x: -self.at(x)[1])(position) if self.priors.names else None


class Unconstrained(Coordinates):
    """Each prior's unconstrained value, and then the logarithms of the latents' levels.

    The density includes the Jacobian.
    """

    @property
    def levels(self) -> Shapes:
        return self.shapes[len(self.priors.names) :]

    def at(self, position: Array) -> tuple[dict[str, Array], Array]:
        values, density = self.priors.at(position)
        logs = position[len(position) - size_of(self.levels) :]
        return values | unpack(self.levels, jnp.exp(logs)), density

    def position_of(self, values: Values) -> Array:
        logs = [jnp.log(values[name]).ravel() for name, _ in self.levels]
        return jnp.concatenate([jnp.zeros(0), *self.priors.parts_of(values), *logs])

    def log_prior(self, values: Values) -> Array:
        """On the values' own scale."""
        logs = sum(jnp.log(values[name]).sum() for name, _ in self.levels)
        density = self.priors.log_prob(values) - sum(x.loss for x in self.innovations(values))
        return jnp.where(jnp.isnan(density - logs), -jnp.inf, density - logs)

    def centred(self, position: Array) -> Array:
        """A position, from one that has standard normals in the places of the levels."""
        first = len(position) - size_of(self.levels)
        values, normals = self.priors.at(position)[0], unpack(self.levels, position[first:])
        for latent in self.latents:
            latent = fill(latent, values)
            values[latent.levels] = latent.from_innovations(latent.sd * normals[latent.levels])
        logs = [jnp.log(values[name]).ravel() for name in normals]
        return jnp.concatenate([position[:first], *logs])


class Bounded(Coordinates):
    """`arcsinh(value / scale)`, up to the position `upper`.

    That is a logarithm for rates and counts, which suits exponential growth, but unlike a
    logarithm it reaches zero. The density has no Jacobian, so its mode is that of the values.

    Attributes:
        spreads: The unknown sds of the latents, each with its weight in one group.
    """

    scale: Array
    upper: Array
    spreads: tuple[tuple[str, float], ...] = eqx.field(static=True)

    def at(self, position: Array) -> tuple[dict[str, Array], Array]:
        vector, most = self.scale * jnp.sinh(position), self.scale * jnp.sinh(self.upper)
        # Rounding must not carry a proportion past 1.
        rounding = 32 * jnp.finfo(most.dtype).eps * jnp.abs(most)
        vector -= lax.stop_gradient(jnp.where(position >= self.upper, rounding, 0))
        values = unpack(self.shapes, vector)
        # As in Chung et al. (2013), this keeps an estimate of a standard deviation off zero.
        lift = sum(weight * jnp.log(values[name]) for name, weight in self.spreads)
        return values, self.priors.log_prob(values).astype(position.dtype) + lift


def spreads_of(latents: Sequence[Latent], priors: Priors) -> tuple[tuple[str, float], ...]:
    weights = dict(zip(priors.names, priors.weights, strict=True))
    return tuple({x.sd.name: weights.get(x.sd.name, 1) for x in latents if is_slot(x.sd)}.items())
