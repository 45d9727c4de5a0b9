"""Name a flow whose rate for one person grows without bound as its source empties."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.models import dynamics
from jaxepi.models.inspection.reads import reads
from jaxepi.models.model import Model
from jaxepi.runtime.batching import PerReplicate, map_marked, vmap_replicates
from jaxepi.simulation import status
from jaxepi.simulation.process import Job, Path
from jaxepi.simulation.status import Failure


def with_overdraft_named(model: Model, job: Job, path: Path) -> Path:
    """Such a run fails in many ways, of which none is mended by a smaller step."""
    suspects = {
        index: (name, flow.source)
        for index, (name, flow) in enumerate(model.flows.items())
        if flow._kind == "plain" and flow.source in reads(model)[name].counts
    }
    if not suspects:
        return path

    def cause(tree: tuple[Job, Array, Array]) -> Array:
        job, outcome, time = tree
        state = dynamics.with_some_of_each(job.inputs.initial)
        counts = dict(
            zip(model.compartments, state, strict=True), N=dynamics.population(model, state)
        )
        values, found = dynamics.values_on(model, job.inputs.parameters, time), []
        for index, (name, source) in suspects.items():
            rate = model._rate(name, time, counts | {source: jnp.zeros_like(state[0])}, values)
            found.append(status.when((rate == jnp.inf).any(), Failure.OVERDRAWING_RATE, index))
        failed = (outcome != status.OK) & (outcome != Failure.BAD_INPUT.code)
        return jnp.where(failed, status.first(*found, outcome), outcome)

    ends = jax.tree.map(
        PerReplicate if path.status.ndim else lambda x: x, (path.status, path.reached)
    )
    outcome = vmap_replicates(cause, lax.stop_gradient((job, *ends)))
    return path._replace(status=map_marked(lambda rows: rows, outcome))
