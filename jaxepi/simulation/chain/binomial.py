"""The chain-binomial engine: the literal chain of a given step, or steps chosen from the rates."""

from dataclasses import dataclass
from typing import Any

from jax import Array

from jaxepi.errors import InputError
from jaxepi.models.dynamics import Arrays
from jaxepi.models.model import Model
from jaxepi.simulation.chain.likelihood import Chain
from jaxepi.simulation.chain.midpoint import MidpointSteps
from jaxepi.simulation.chain.steps import ChainProcess, Hazards
from jaxepi.simulation.network import Network
from jaxepi.simulation.process import Job, Trial
from jaxepi.simulation.timing import check_steps, checked_step
from jaxepi.simulation.whole_counts import check_initial


@dataclass(frozen=True, kw_only=True)
class ChainBinomial(Chain):
    """Whole people in binomial steps, which `method="binomial"` means. All variates are exact.

    By default it follows the model in continuous time, as Gillespie does: each replicate takes
    second-order steps, which it chooses from its own rates as it goes.

    With a `step` it is the Euler-multinomial chain (Lekone & Finkenstädt 2006), a model of its own.
    Over a step each person leaves with probability `1 - exp(-step * sum of rates)`, from the state
    and the parameters at the step's start. Competing exits are one multinomial, and arrivals from
    outside are Poisson. That adds about half a step to each stay, which raises R0.

    Args:
        step: In days. Every output time and pulse must be a whole number of steps after the start.
        poisson: With a `step`, draw those who leave a compartment as a Poisson count with the
            binomial's mean, cut off at the number present. In continuous time the two are one.
    """

    step: float | None = None  # type: ignore[assignment]
    poisson: bool = False

    def __post_init__(self) -> None:
        if self.step is not None:
            object.__setattr__(self, "step", checked_step(self.step))
        if self.poisson not in (True, False):
            raise InputError(f"`poisson` is True or False, not {self.poisson!r}.")

    @property
    def _poisson_leavers(self) -> bool:
        return self.poisson

    def _hazards(self, network: Network, t: Array, counts: Arrays, values: Any) -> Hazards:
        assert self.step is not None
        rates = network.rates(t, counts, values, whole=True)
        return Hazards(tuple(rate * self.step for rate in rates), network.check_rates(rates))

    def _prepare(self, model: Model, job: Job) -> None:
        if self.step is not None:
            return super()._prepare(model, job)
        check_initial(model, job.inputs.initial)
        return check_steps(job, 1)

    def _process(self, network: Network, trial: Trial) -> ChainProcess[Any]:
        return super()._process(network, trial) if self.step else MidpointSteps(network, trial)
