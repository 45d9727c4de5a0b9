"""The block filter's view of a problem (Rebeschini & van Handel 2015).

The strata move together, but each label of one axis is weighed by its own data and resampled
alone. So the particles that it needs do not grow exponentially with the labels.
"""

from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.errors import InputError
from jaxepi.inference.problem.series import Series
from jaxepi.models.model import Model
from jaxepi.observation.noise import Multinomial
from jaxepi.runtime.batching import first_replicate

T = TypeVar("T")


@jax.tree_util.register_static
@dataclass(frozen=True)
class Blocks:
    """`axis` is their place among the strata, and `owners` has each series' or band's block."""

    name: str
    axis: int
    count: int
    owners: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, model: Model, series: tuple[Series, ...], name: str) -> "Blocks":
        axis = list(model.strata).index(name)
        labels = np.indices(model._shape)[axis]
        owners = [_labels_read(x, labels) for x in first_replicate(series)]
        if any(len(band) != 1 for one in owners for band in one):
            raise InputError(
                f"With blocks={name!r}, each value must count people of one {name}. Give its "
                f"Observed a table with by={name!r}, or one `stratum`, and no multinomial noise."
            )
        return cls(name, axis, model._shape[axis], tuple(tuple(map(min, x)) for x in owners))

    def log_weights(self, densities: tuple[Array, ...]) -> Array:
        """On `(particle, block)`, from those of each series on `(particle, band)`."""
        owners, columns = np.concatenate(self.owners), jnp.concatenate(densities, 1)
        members = [np.flatnonzero(owners == block) for block in range(self.count)]
        width = max(map(len, members))
        places = np.array([np.pad(x, (0, width - len(x)), constant_values=-1) for x in members])
        return jnp.where(places >= 0, columns[:, places], 0).sum(2)

    def along_strata(self, ancestors: Any, strata: int) -> Any:
        """With the last axis, of the blocks, in its place among so many axes of strata."""
        shape = [self.count if i == self.axis else 1 for i in range(strata)]
        return ancestors.reshape(*ancestors.shape[:-1], *shape)

    def picked(self, particles: Any, ancestors: Array) -> Any:
        """Each block of each `Particle` from its own ancestor."""

        def taken(x: Array, places: Array) -> Array:
            return jnp.take_along_axis(x, places, 0, mode="promise_in_bounds")

        def of_series(sums: T, owners: tuple[int, ...]) -> T:
            own = ancestors[:, np.array(owners)]
            if len(owners) == 1:
                return jax.tree.map(lambda x: x[own[:, 0]], sums)
            return jax.tree.map(lambda x: taken(x, own[:, None] if x.ndim > 2 else own), sums)

        counts = tuple(taken(x, self.along_strata(ancestors, x.ndim - 1)) for x in particles.counts)
        accumulators = tuple(map(of_series, particles.accumulators, self.owners))
        return particles._replace(counts=counts, accumulators=accumulators)


def _labels_read(series: Series, labels: np.ndarray) -> list[set[int]]:
    """For each band, the labels of the strata that it counts. A sample ties its bands together."""
    measure = series.measure
    if measure.members is None or isinstance(series.noise, Multinomial):
        return [set(labels[np.asarray(measure.strata) > 0].tolist())] * (series.bands or 1)
    return [set(labels.ravel()[row[row >= 0]].tolist()) for row in np.asarray(measure.members)]
