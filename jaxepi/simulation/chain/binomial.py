"""The chain-binomial engine."""

from dataclasses import dataclass, field
from typing import Any

from jax import Array

from jaxepi.errors import InputError, checked_number
from jaxepi.models.dynamics import Arrays
from jaxepi.models.free import Unchosen
from jaxepi.models.model import Model
from jaxepi.runtime.tracing import is_traced, under_trace
from jaxepi.simulation.chain.engine import Chain
from jaxepi.simulation.chain.step_bias import check_default_step
from jaxepi.simulation.chain.steps import Hazards
from jaxepi.simulation.network import Network
from jaxepi.simulation.process import Job

_DAILY = Unchosen(1.0)


@dataclass(frozen=True, kw_only=True)
class ChainBinomial(Chain):
    """Whole people in fixed steps (Lekone & Finkenstädt 2006). `method="binomial"` means this.

    Over a step each person leaves with chance `1 - exp(-step * sum of rates)`, from the state and
    the parameters at the step's start. Competing exits are one multinomial, and arrivals from
    outside are Poisson. All variates are exact.

    Args:
        step: In days. Every output time must be a whole number of steps after the start. If it
            is left at its default and that raises R0 by over a tenth, there is a warning.
        poisson: Draw those who leave a compartment from the Poisson law with the binomial's mean,
            cut off at the number present.
    """

    step: float = _DAILY
    poisson: bool = False
    _step_chosen: bool = field(default=True, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_step_chosen", not isinstance(self.step, Unchosen))
        object.__setattr__(
            self, "step", checked_number("step", self.step, "a positive number of days")
        )
        if self.poisson not in (True, False):
            raise InputError(f"`poisson` is True or False, not {self.poisson!r}.")

    def _check_defaults(self, model: Model, job: Job) -> None:
        if not (self._step_chosen or under_trace() or is_traced(job)):
            check_default_step(model, job, self.step)

    @property
    def _poisson_leavers(self) -> bool:
        return self.poisson

    def _hazards(self, network: Network, t: Array, counts: Arrays, values: Any) -> Hazards:
        rates = network.rates(t, counts, values, whole=True)
        return Hazards(tuple(self.step * rate for rate in rates), network.check_rates(rates))
