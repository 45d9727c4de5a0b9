"""Run an analysis for every replicate, and say why an answer is missing."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.errors import InputError, warn
from jaxepi.models.conditions import check_conditions
from jaxepi.models.inputs import Inputs, as_floats, bind, check_schedules, is_valid
from jaxepi.models.model import Model
from jaxepi.runtime.batching import first_replicate, map_replicates
from jaxepi.runtime.sharding import run_sharded
from jaxepi.runtime.tracing import is_traced
from jaxepi.simulation import status

# An engine's statuses are positive. These are the further ways for an analysis to have no answer.
IMPORTED, UNSETTLED, NO_ENDEMIC, UNFINISHED = -1, -2, -3, -4
_INSTEAD = "jaxepi.analysis.effective_r gives the reproduction number at any state."
_REASONS = {
    IMPORTED: (
        "The model has no disease-free point, and so no R0: people become infected even when "
        "nobody is infectious. Set the rate of such importation to zero."
    ),
    UNSETTLED: (
        "The model has no disease-free point, and so no R0: without infection its population "
        f"never settles. Balance births and deaths. {_INSTEAD}"
    ),
    NO_ENDEMIC: (
        "No endemic equilibrium was found. One needs R0 above 1 as a rule, new susceptibles "
        "(births or waning immunity), and a population that does not grow or shrink for ever."
    ),
    UNFINISHED: (
        "There is no final size: the outbreak has not ended within `days`. Raise `days`, unless "
        "births, waning immunity or importation keep the infection going."
    ),
}

Analyser = Callable[..., tuple[Any, Array]]
"""`(model, inputs, start, *settings)` for one replicate, giving its answer and status."""


def evaluate(
    analyser: Analyser,
    model: Model,
    parameters: Mapping[str, Any],
    initial: Mapping[str, Any],
    start: Any,
    *settings: Hashable,
) -> Any:
    """The answer, with NaN for each replicate that has none. Raises if none has any."""
    answer, codes = attempt(analyser, model, parameters, initial, start, *settings)
    if not is_traced(codes) and (failed := np.flatnonzero(codes)).size:
        reason = explain(int(np.ravel(codes)[failed[0]]), model)
        if failed.size == codes.size:
            raise InputError(reason)
        warn(f"{failed.size} of {codes.size} replicates hold NaN. Replicate {failed[0]}: {reason}")
    return answer


def attempt(
    analyser: Analyser,
    model: Model,
    parameters: Mapping[str, Any],
    initial: Mapping[str, Any],
    start: Any,
    *settings: Hashable,
) -> tuple[Any, Array]:
    """The answer and the status of each replicate."""
    inputs = bind(model, parameters, initial)
    check_conditions(model, inputs.parameters)
    if not is_traced(inputs.initial) and not any(map(np.any, jax.tree.leaves(inputs.initial))):
        raise InputError("`initial` holds nobody. Give the population, as in dict(S=762, I=1).")
    start = as_floats("`start`", start)
    if np.ndim(start):
        raise InputError("`start` must be one day, such as 0. For many, use jax.vmap.")
    return run_sharded(_for_each, (analyser, model, settings), (inputs, start))


def explain(code: int, model: Model) -> str:
    if code < 0:
        return _REASONS[code]
    return status.explain(code, model, "t").replace(" at time t", "").replace(" by time t", "")


def _for_each(static: tuple[Analyser, Model, tuple[Any, ...]], tree: tuple[Inputs, Array]) -> Any:
    analyser, model, settings = static
    check_schedules(model, first_replicate(tree[0].parameters))

    def one(tree: tuple[Inputs, Array]) -> tuple[Any, Array]:
        answer, code = analyser(model, *tree, *settings)
        code = status.first(status.when(~is_valid(tree[0]), status.BAD_INPUT), code)
        # A product, not a choice, so that derivatives are NaN as well.
        spoil = jnp.where(code == status.OK, 1, jnp.nan)
        return jax.tree.map(partial(jnp.multiply, spoil), answer), code

    return map_replicates(one, tree)
