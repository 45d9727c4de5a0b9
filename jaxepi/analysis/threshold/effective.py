"""The reproduction number while an outbreak is under way."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.analysis.outcome import evaluate
from jaxepi.errors import InputError
from jaxepi.models.dynamics import Arrays
from jaxepi.models.inputs import Inputs, bind, check_schedules
from jaxepi.models.model import Model
from jaxepi.runtime.batching import PerReplicate, first_replicate, map_replicates, replicate_counts
from jaxepi.runtime.sharding import run_sharded
from jaxepi.runtime.tracing import float_type
from jaxepi.simulation import status
from jaxepi.simulation.linear.linearization import linearize
from jaxepi.simulation.linear.system import System
from jaxepi.simulation.trajectories.trajectory import Trajectory


def effective_r(
    model: Model,
    parameters: Mapping[str, Any],
    state: Trajectory | Mapping[str, Any],
    *,
    start: Any = None,
) -> Array:
    """R(t): the next-generation radius if present conditions held. For SIR, R0 S(t) / N.

    Args:
        model: The declaration.
        parameters: As for `simulate`.
        state: A trajectory from any engine, or the counts in each compartment.
        start: For counts, the day whose values of the schedules are used. The default is 0.

    Returns:
        Shape `([replicate,] time)` for a trajectory, NaN where a run failed; else `([replicate])`.
    """
    if not isinstance(state, Trajectory):
        return evaluate(current_number, model, parameters, state, start)
    if start is not None:
        raise InputError("A trajectory has its own times. Leave out `start`.")
    bound = bind(model, parameters, {}).parameters
    if state.model.compartments != model.compartments or state.model.strata != model.strata:
        raise InputError(f"The trajectory is of {state.model.name!r}. Pass that model.")
    if state.ok.ndim > 1 or state.times.ndim > 1:
        raise InputError("The trajectory has axes from jax.vmap. Call effective_r inside the vmap.")
    series = [state[name].astype(float_type()) for name in model.compartments]
    tree = (bound, state.times, tuple(PerReplicate(x) if state.ok.ndim else x for x in series))
    if len(counts := set(replicate_counts(tree))) > 1:
        raise InputError(
            f"The parameters and the trajectory have unlike numbers of replicates: {counts}. "
            "Pass the parameters that were simulated."
        )
    return run_sharded(_along, model, tree)


def current_number(model: Model, inputs: Inputs, t: Array) -> tuple[Array, Array]:
    system = System(model, inputs.parameters, t)
    number = linearize(system, inputs.initial, during_outbreak=True).reproduction_number()
    return number, system.check(inputs.initial)


def _along(model: Model, tree: Any) -> Array:
    check_schedules(model, first_replicate(tree[0]))

    def one(tree: Any) -> Array:
        def at(moment: tuple[Array, Arrays]) -> Array:
            t, state = moment
            number, code = current_number(model, Inputs(tree[0], state), t)
            sound = (code == status.OK) & jnp.isfinite(jnp.stack(state)).all()
            return status.nan_unless(sound, number)

        return lax.map(at, tree[1:])

    return map_replicates(one, tree)
