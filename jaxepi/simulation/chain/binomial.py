"""The chain-binomial engine."""

from dataclasses import dataclass
from typing import Any

from jax import Array

from jaxepi.errors import InputError, checked_number
from jaxepi.models.dynamics import Arrays
from jaxepi.simulation.chain.engine import Chain
from jaxepi.simulation.chain.steps import Hazards
from jaxepi.simulation.network import Network


@dataclass(frozen=True, kw_only=True)
class ChainBinomial(Chain):
    """Whole people in fixed steps (Lekone & Finkenstädt 2006). `method="binomial"` means this.

    Over a step each person leaves with chance `1 - exp(-step * sum of rates)`, from the state and
    the parameters at the step's start. Competing exits are one multinomial, and arrivals from
    outside are Poisson. All variates are exact.

    Args:
        step: In days. Every output time must be a whole number of steps after the start.
        poisson: Draw those who leave a compartment from the Poisson law with the binomial's mean,
            cut off at the number present.
    """

    step: float = 1.0
    poisson: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "step", checked_number("step", self.step, "a positive number of days")
        )
        if self.poisson not in (True, False):
            raise InputError(f"`poisson` is True or False, not {self.poisson!r}.")

    @property
    def _poisson_leavers(self) -> bool:
        return self.poisson

    def _hazards(self, network: Network, t: Array, counts: Arrays, values: Any) -> Hazards:
        rates = network.rates(t, counts, values, whole=True)
        return Hazards(tuple(self.step * rate for rate in rates), network.check_rates(rates))
