"""The Reed-Frost engine, and the exact distribution of its final size."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxepi.errors import InputError
from jaxepi.models import dynamics
from jaxepi.models.dynamics import Arrays, exits
from jaxepi.models.inputs import bind
from jaxepi.models.model import Model
from jaxepi.models.roles import roles
from jaxepi.runtime.batching import replicate_count
from jaxepi.runtime.tracing import float_type, is_traced
from jaxepi.simulation import status
from jaxepi.simulation.chain.likelihood import Chain
from jaxepi.simulation.chain.steps import Hazards
from jaxepi.simulation.chance import refuse_noise
from jaxepi.simulation.network import Network
from jaxepi.simulation.process import Job
from jaxepi.simulation.status import Failure
from jaxepi.simulation.timing import checked_step
from jaxepi.simulation.whole_counts import check_initial

_MOST_SUSCEPTIBLE = 2000  # The exact distribution costs the cube of this.


@dataclass(frozen=True, kw_only=True)
class ReedFrost(Chain):
    """Infection by generations. `method="reed-frost"` means `ReedFrost()`.

    Each step, every infected person moves on, and `I' ~ Binomial(S, 1 - q**I)`. The probability `q`
    of escaping one infective is that of escaping them for their mean stay, so R0 is the model's
    own: for SIR, `q = exp(-beta / (gamma * N))`. To give `q` itself, use
    `sir(density_dependent=True)` with `beta=-log(q)` and `gamma=1`.

    Args:
        step: The days that one generation takes. It only places generations in time.
    """

    step: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "step", checked_step(self.step))

    def final_size(
        self, model: Model, parameters: Mapping[str, Any], initial: Mapping[str, Any]
    ) -> Array:
        """The exact probability that 0, 1, ..., S of the susceptibles are ever infected.

        It needs a model of SIR form with constant parameters, and at most 2,000 susceptibles.
        `grad` works with respect to the parameters.

        Returns:
            Shape `(S + 1,)`.
        """
        inputs = bind(model, parameters, initial)
        if replicate_count(inputs) or dynamics.schedules_in(inputs.parameters):
            raise InputError(
                "The exact distribution needs one constant value for each input. Use jax.vmap."
            )
        if is_traced(inputs.initial):
            raise InputError(
                "The initial counts set the result's length, so they cannot be traced."
            )
        check_initial(model, inputs.initial)
        flow, source, target = _single_infection(model)
        susceptible, infectious = int(inputs.initial[source]), int(inputs.initial[target])
        if susceptible > _MOST_SUSCEPTIBLE:
            raise InputError(
                f"The exact distribution is for at most {_MOST_SUSCEPTIBLE:,} susceptibles, not "
                f"{susceptible:,}. Use jaxepi.summarize with method='reed-frost'."
            )

        def exposure(left: int) -> tuple[Array, Array]:
            """To one infective, when all but `left` of the susceptibles are infectious too."""
            counts, many = list(inputs.initial), max(infectious + susceptible - left, 1)
            counts[source], counts[target] = left, many
            state = tuple(jnp.asarray(x, float_type()) for x in counts)
            hazards = self._hazards(Network(model), jnp.zeros(()), state, inputs.parameters)
            return hazards.amounts[flow] / many, hazards.status

        (early, outcome), (late, _) = (exposure(min(susceptible, n)) for n in (susceptible, 1))
        if not is_traced(outcome) and outcome != status.OK:
            raise InputError(status.explain(int(outcome), model, 0.0))
        linear = jnp.isclose(early, late, rtol=1e-4, atol=0) | (infectious == 0)
        if not is_traced(linear) and not linear:
            raise InputError(
                "The exact distribution needs a force of infection in proportion to the "
                "infectives. Use jaxepi.summarize with method='reed-frost'."
            )
        law = _final_size_law(early, np.arange(susceptible + 1, dtype=float_type()), infectious)
        return law * jnp.where(linear & (outcome == status.OK), 1, jnp.nan)

    def _emptied(self, model: Model) -> tuple[str, ...]:
        return roles(model).infected

    def _prepare(self, model: Model, job: Job) -> None:
        infected = self._emptied(model)
        refuse_noise(model, job.inputs.parameters, "Reed-Frost")
        for name, flow in model.flows.items():
            known = flow.source in infected or (flow.new_infection and flow.source)
            if not (flow._kind == "pulse" or (known and flow._kind == "plain")):
                raise InputError(
                    f"Reed-Frost has no place for the flow {name!r}, which neither infects people "
                    "nor moves the infected on. Use the method 'binomial'."
                )
        if stuck := [name for name in infected if name not in exits(model)]:
            raise InputError(
                f"Nobody leaves {stuck[0]!r}, so a Reed-Frost generation has no end. Use the "
                "method 'binomial'."
            )
        super()._prepare(model, job)

    def _hazards(self, network: Network, t: Array, counts: Arrays, values: Any) -> Hazards:
        model, rates = network.model, network.rates(t, counts, values, whole=True)
        infected, infectious = roles(model).infected, roles(model).infectious
        places = [i if name in infected else None for i, name in enumerate(model.compartments)]
        leaving = network.taken(network.summed("source", rates), places, 1.0)
        stays = tuple(1 / jnp.where(rate > 0, rate, 1) for rate in leaving)
        if len(infectious) == 1 and not model.strata:
            stay = network.taken(stays, [model.compartments.index(infectious[0])])[0]
            exposure = tuple(rate * stay for rate in rates)
        else:  # Stays differ, so each infective is weighed by their own.
            weighed, size = tuple(map(jnp.multiply, counts, stays)), network.population(counts)
            exposure = network.rates(t, weighed, values, size, whole=True)
        flows = enumerate(model.flows.values())
        rows = [i + len(model.flows) * (flow.source not in infected) for i, flow in flows]
        amounts = network.taken(network.joined(rates, exposure), rows)
        endless = [(x > 0) & (rate == 0) for x, rate in zip(counts, leaving, strict=True)]
        faults = network.check_rates(rates), network.check_rates(amounts)
        return Hazards(amounts, status.first(*faults, network.blame(endless, Failure.ENDLESS_STAY)))


def _single_infection(model: Model) -> tuple[int, int, int]:
    """The numbers of the one flow that infects, of its source and of its target."""
    flows = list(model.flows.values())
    first, *others = sorted(flows, key=lambda flow: not flow.new_infection)
    removals = all(f.source == first.target and f.target != first.source for f in others)
    removals &= all(flow._kind == "plain" and not flow.noise for flow in flows)
    simple = others and removals and first.source and not (model.strata or model._reads_time)
    if not (
        simple and roles(model).infected == (first.target,) and dynamics.keeps_population(model)
    ):
        raise InputError(
            "The exact distribution needs a closed model of SIR form, without strata. For another, "
            "use jaxepi.summarize with method='reed-frost'."
        )
    return flows.index(first), *map(model.compartments.index, (first.source, first.target))  # type: ignore[return-value]


@jax.jit
def _final_size_law(exposure: Array, sizes: Array, infectious: int) -> Array:
    """Let infectives act one at a time, which gives the same sizes and adds only positive terms."""
    left = sizes[-1] - sizes[:, None]
    new = sizes[None, :] - sizes[:, None]
    possible, new = new >= 0, jnp.maximum(new, 0)
    ways = gammaln(left + 1) - gammaln(new + 1) - gammaln(left - new + 1)
    chance = jnp.where(new > 0, -jnp.expm1(-exposure), 1)
    moves = jnp.where(possible, jnp.exp(ways + new * jnp.log(chance) - (left - new) * exposure), 0)

    def act(going: Array, size: Array) -> tuple[Array, Array]:
        # With `size` infected so far, this many turns have used up every infective.
        return jnp.where(sizes == size, 0, going) @ moves, jnp.where(sizes == size, going, 0).sum()

    # The first infectives act together.
    first = infectious * exposure
    chance = jnp.where(sizes > 0, -jnp.expm1(-first), 1)
    some = jnp.exp(ways[0] + sizes * jnp.log(jnp.where(infectious > 0, chance, 1)))
    start = jnp.where(infectious > 0, some * jnp.exp(-left[:, 0] * first), sizes == 0)
    return lax.scan(act, start, sizes)[1]
