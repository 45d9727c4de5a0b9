"""The chain-binomial engine, and the warning where its default step changes R0.

Nobody leaves a compartment before the end of a step, which adds about half a step to each stay.
"""

from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.errors import InputError, warn
from jaxepi.models.dynamics import Arrays, exits, sum_of, with_some_of_each
from jaxepi.models.inputs import Inputs, check_schedules
from jaxepi.models.model import Model
from jaxepi.models.roles import roles
from jaxepi.runtime.batching import first_replicate, map_marked, vmap_replicates
from jaxepi.runtime.programs import run_compiled
from jaxepi.runtime.tracing import is_traced, under_trace
from jaxepi.simulation.chain.likelihood import Chain
from jaxepi.simulation.chain.steps import Hazards
from jaxepi.simulation.linearization import System, linearize
from jaxepi.simulation.network import Network
from jaxepi.simulation.process import Job
from jaxepi.simulation.timing import checked_step

_TOLERATED, _AIMED_AT = 1.1, 1.05
_STEPS = (0.5, 0.25, 0.2, 0.1, 0.05, 0.025, 0.02, 0.01, 0.005, 0.002, 0.001, 1e-4, 1e-5)
_MOST_STATES = 512  # R0 costs the cube of their number.


@dataclass(frozen=True, kw_only=True)
class ChainBinomial(Chain):
    """Whole people in fixed steps (Lekone & Finkenstädt 2006). `method="binomial"` means this.

    Over a step each person leaves with chance `1 - exp(-step * sum of rates)`, from the state and
    the parameters at the step's start. Competing exits are one multinomial, and arrivals from
    outside are Poisson. All variates are exact.

    Args:
        step: In days. Every output time must be a whole number of steps after the start. The
            default is 1, with a warning if that raises R0 by over a tenth.
        poisson: Draw those who leave a compartment from the Poisson law with the binomial's mean,
            cut off at the number present.
    """

    step: float = None  # type: ignore[assignment]
    poisson: bool = False
    _step_chosen: bool = field(default=True, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_step_chosen", self.step is not None)
        object.__setattr__(self, "step", 1.0 if self.step is None else checked_step(self.step))
        if self.poisson not in (True, False):
            raise InputError(f"`poisson` is True or False, not {self.poisson!r}.")

    def _check_defaults(self, model: Model, job: Job) -> None:
        if not (self._step_chosen or under_trace() or is_traced(job)):
            _check_default_step(model, job, self.step)

    @property
    def _poisson_leavers(self) -> bool:
        return self.poisson

    def _hazards(self, network: Network, t: Array, counts: Arrays, values: Any) -> Hazards:
        rates = network.rates(t, counts, values, whole=True)
        return Hazards(tuple(self.step * rate for rate in rates), network.check_rates(rates))


def _check_default_step(model: Model, job: Job, step: float) -> None:
    """In a batch, of the replicate whose infected move on fastest."""
    try:
        states = len(roles(model).infected) * np.prod(model._shape)
    except InputError:
        return  # The model has no R0.
    given = job.inputs, job.start
    fastest = np.ravel(run_compiled(_fastest_exits, model, given))
    if not _lengthening(np, step * fastest.max()) > _TOLERATED:
        return
    given = map_marked(lambda rows: rows[fastest.argmax()], given)

    def number(step: float) -> float:
        if states > _MOST_STATES:
            return float(_lengthening(np, step * fastest.max()))
        return float(run_compiled(_number, model, (*given, np.asarray(step, job.start.dtype))))

    exact, stepped = number(0), number(step)
    if not stepped > _TOLERATED * exact:
        return
    enough = next((h for h in _STEPS if number(h) <= _AIMED_AT * exact), _STEPS[-1])
    change = (
        f"from {exact:.3g} to {stepped:.3g}"
        if states <= _MOST_STATES
        else f"up to {stepped:.3g} times"
    )
    warn(
        f"The default step of {step:g} day lengthens each stay, which raises R0 {change}. "
        f"ChainBinomial(step={enough:g}), or --step {enough:g}, keeps it within 5%. If daily steps "
        f"are your model, give step={step:g}."
    )


def _lengthening(xp: Any, hazard: Any) -> Any:
    """The mean stay in steps with this hazard, over that in continuous time."""
    hazard = xp.maximum(hazard, 1e-30)
    return hazard / -xp.expm1(-hazard)


def _fastest_exits(model: Model, given: tuple[Inputs, Array]) -> Array:
    def one(given: tuple[Inputs, Array]) -> Array:
        (parameters, initial), start = given
        rates = System(model, parameters, start).rates(with_some_of_each(initial))
        ways = [exits(model).get(name, []) for name in roles(model).infected]
        return jnp.array([jnp.max(sum_of(rates[i] for i in flows)) for flows in ways]).max()

    check_schedules(model, first_replicate(given[0].parameters))
    return map_marked(lambda rows: rows, vmap_replicates(one, given))


def _number(model: Model, given: tuple[Inputs, Array, Array]) -> Array:
    (parameters, initial), start, step = given
    system = System(model, parameters, start)
    found = linearize(system, system.cleared(initial, list(system.roles.homes)))
    slower = found.transitions / _lengthening(jnp, step * jnp.diagonal(found.transitions))
    return found._replace(transitions=slower).reproduction_number()
