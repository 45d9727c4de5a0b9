"""The exact engine: its settings, and how its replicates are laid out."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from jaxepi.errors import InputError, check_count, checked_number
from jaxepi.models.model import Model
from jaxepi.models.schedules import OPAQUE_STEP
from jaxepi.runtime.batching import map_replicates, replicate_count
from jaxepi.runtime.devices import wide
from jaxepi.runtime.tracing import float_type
from jaxepi.simulation.chance import refuse_noise
from jaxepi.simulation.engine import BuiltInEngine
from jaxepi.simulation.jump.events import JumpProcess, Limits
from jaxepi.simulation.jump.lane_pool import FEWEST_BUSY, run_pooled
from jaxepi.simulation.network import Network, network_of
from jaxepi.simulation.process import Job, Path, Trial, drive, unpacked
from jaxepi.simulation.pulses import with_pulses
from jaxepi.simulation.timing import as_count
from jaxepi.simulation.whole_counts import check_initial, without_gradient


@dataclass(frozen=True, kw_only=True)
class Gillespie(BuiltInEngine):
    """Exact simulation, event by event (Gillespie 1977). `method="gillespie"` means `Gillespie()`.

    It restarts at each jump of a schedule and thins under smooth ones, so it is exact under
    time-varying rates too. A path does not depend on the output times.

    Args:
        max_events: How many events a run may take before it fails. Under smooth schedules,
            rejected proposals and restarts count too.
        max_step: The longest time, in days, for which one bound on a smooth rate is used.
    """

    max_events: int = 100_000_000
    max_step: float = OPAQUE_STEP
    _whole: ClassVar[bool] = True
    _uneven: ClassVar[bool] = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "max_events", as_count(self.max_events))
        check_count("max_events", self.max_events)
        checked_number("max_step", self.max_step, "a positive number of days")

    def _program(self) -> "Gillespie":
        return Gillespie()

    def _prepare(self, model: Model, job: Job) -> Limits:
        check_initial(model, job.inputs.initial)
        refuse_noise(model, job.inputs.parameters, "Gillespie")
        whole = np.uint64 if float_type() == np.float64 else np.uint32
        if self.max_events > np.iinfo(whole).max:
            raise InputError(
                f"`max_events` can be at most {np.iinfo(whole).max:,} in {float_type()}. Lower "
                "it, or call jaxepi.configure() first for float64."
            )
        return Limits(whole(self.max_events), np.asarray(self.max_step, float_type()))

    def _run(self, model: Model, trial: Trial) -> Path:
        trial = trial._replace(job=without_gradient(with_pulses(model, trial.job)))
        network = network_of(model)
        # Lanes gain nothing with strata, and an accelerator has a lane for every run.
        if model.strata or (replicate_count(trial) or 0) < FEWEST_BUSY or wide():
            return map_replicates(partial(run_alone, network), trial)
        return run_pooled(network, trial)


def run_alone(network: Network, trial: Trial) -> Path:
    return unpacked(network, drive(JumpProcess(network, trial), trial.job.times))
