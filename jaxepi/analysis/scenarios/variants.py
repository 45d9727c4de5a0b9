"""Stack the inputs of several scenarios, so that one `vmap` runs them all."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxepi.models.inputs import Inputs
from jaxepi.models.model import Model
from jaxepi.models.schedules import Schedule, Steps
from jaxepi.models.strata.matrices import Sparse, on_one_pattern
from jaxepi.models.trees import Tree
from jaxepi.runtime.batching import PerReplicate, is_marked, replicate_count
from jaxepi.runtime.tracing import float_type


class OneOf(Schedule):
    """The schedule at `index`, among some whose kinds or lengths differ."""

    options: tuple[Schedule, ...]
    index: Array

    def evaluate(self, t: Array, piece: Array) -> Array:
        return self._chosen(
            [one.evaluate(t, jnp.minimum(piece, len(one._breaks()))) for one in self.options]
        )

    def _breaks(self) -> Array:
        # A shorter list repeats its last break, which changes nothing when it is passed again.
        lists = [one._breaks() for one in self.options]
        most = max(map(len, lists))
        return self._chosen(
            [jnp.pad(x, (0, most - len(x)), "edge") if len(x) else jnp.zeros(most) for x in lists]
        )

    def longest_step(self) -> ArrayLike:
        return self._chosen([one.longest_step() for one in self.options])

    def _with_floats(self, as_floats: Callable[[Any], Any]) -> Schedule:
        return self

    def _check(self, what: str) -> None:
        for one in self.options:
            one._check(what)

    def _chosen(self, values: Sequence[ArrayLike]) -> Array:
        return jnp.stack(jnp.broadcast_arrays(*values))[self.index.astype(int)]


def stacked(model: Model, scenarios: Sequence[Inputs]) -> Inputs:
    """Bound inputs whose every array has the scenario first, before any replicate axis."""
    parameters = {
        name: _parameter([one.parameters[name] for one in scenarios], model._parameter_shape(name))
        for name in model.parameters
    }
    counts = zip(*(one.initial for one in scenarios), strict=True)
    return Inputs(parameters, tuple(_arrays(values, model._shape) for values in counts))


def _arrays(values: Sequence[Any], shape: tuple[int, ...]) -> Any:
    if (count := replicate_count(values)) is None:
        return np.stack([np.broadcast_to(value, shape) for value in values])

    def rows(value: Any) -> np.ndarray:
        if is_marked(value):
            value = value.values
            value = value.reshape(value.shape + (1,) * (1 + len(shape) - value.ndim))
        return np.broadcast_to(value, (count, *shape))

    return PerReplicate(np.stack(list(map(rows, values))))


def _parameter(values: Sequence[Any], shape: tuple[int, ...]) -> Any:
    if isinstance(values[0], Tree):
        shapes = values[0].shapes()
        arrays = {path: _arrays([x._arrays[path] for x in values], shapes[path]) for path in shapes}
        return replace(values[0], _arrays=arrays)
    if all(isinstance(value, Sparse) for value in values):
        alike = on_one_pattern(values)
        pattern = alike[0].pattern
        return Sparse(_arrays([one.values for one in alike], pattern.places.shape), pattern)
    values = [value.whole() if isinstance(value, Sparse) else value for value in values]
    if not any(isinstance(value, Schedule) for value in values):
        return _arrays(values, shape)
    never = np.zeros(0, float_type())
    schedules = [x if isinstance(x, Schedule) else Steps(never, (x,)) for x in values]
    forms = [(jax.tree.structure(x), list(map(np.shape, jax.tree.leaves(x)))) for x in schedules]
    firsts = [forms.index(form) for form in forms]
    kinds = list(dict.fromkeys(firsts))

    def option(kind: int) -> Schedule:
        members = (schedules[i if first == kind else kind] for i, first in enumerate(firsts))
        return jax.tree.map(lambda *leaves: np.stack(leaves), *members)

    if len(kinds) == 1:
        return option(0)
    index = np.array([kinds.index(first) for first in firsts], float_type())
    return OneOf(tuple(map(option, kinds)), index)  # type: ignore[arg-type]
