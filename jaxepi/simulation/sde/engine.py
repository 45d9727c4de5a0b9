"""The SDE engine's settings."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.errors import InputError, check_names, checked_number, warn
from jaxepi.models import dynamics
from jaxepi.models.inputs import as_floats, check_schedules
from jaxepi.models.model import Model
from jaxepi.runtime.batching import (
    first_replicate,
    is_marked,
    map_marked,
    vmap_replicates,
)
from jaxepi.runtime.programs import run_compiled
from jaxepi.runtime.tracing import float_type, is_traced, under_trace
from jaxepi.simulation.continuous.constants import with_rates
from jaxepi.simulation.continuous.modes import MODES, SteppingSolver
from jaxepi.simulation.continuous.runge_kutta import tableau_of
from jaxepi.simulation.engine import BuiltInEngine
from jaxepi.simulation.network import network_of
from jaxepi.simulation.process import Job, Path, Trial, lanes_for
from jaxepi.simulation.resolution import check_resolution
from jaxepi.simulation.sde.steps import Diffusion
from jaxepi.simulation.timing import check_steps

_MOST_IN_FLOAT32 = 2**17  # Beyond this, counts are rounded to over a hundredth of a person.


@dataclass(frozen=True)
class SDE(BuiltInEngine):
    """A diffusion, in Itô's sense. `method="sde"` means `SDE()`.

    Counts are real numbers that never fall below zero. Noise can run a flow backward for a
    moment, so incidence can be negative. `grad` gives the derivative along each sample path.

    Args:
        solver: `diffrax.Euler()` for Euler-Maruyama, or an explicit Runge-Kutta solver for a
            closer drift. The default is `diffrax.Heun()`.
        step: In days. Steps also end at the jumps of schedules.
        noise: `"demographic"` gives each flow a variance equal to its mean. A mapping such as
            `dict(I=2.0)` adds `a dW` to those compartments instead, with `a` in people per
            square root of a day, as one number or one for each stratum.
        adjoint: `"forward"` or `"reverse"`, as for `ODE`. The default is the cheaper.
    """

    solver: Any = None
    _: KW_ONLY
    step: float = 0.1
    noise: str | Mapping[str, Any] = field(default="demographic", hash=False)
    adjoint: str | None = None

    def __post_init__(self) -> None:
        if self.solver is None:
            object.__setattr__(self, "solver", diffrax.Heun())
        if not isinstance(self.solver, diffrax.Euler | diffrax.AbstractERK):
            raise InputError(
                "`solver` must be diffrax.Euler() or an explicit Runge-Kutta solver such as "
                f"diffrax.Heun(), not {self.solver!r}."
            )
        object.__setattr__(
            self, "step", checked_number("step", self.step, "a positive number of days")
        )
        if self.adjoint is not None:
            check_names("adjoint", [self.adjoint], MODES)
        if not (isinstance(self.noise, Mapping) or str(self.noise) == "demographic"):
            raise InputError(
                "`noise` must be 'demographic', or map compartments to amplitudes as in "
                f"dict(I=2.0), not {self.noise!r}."
            )

    def _program(self) -> "SDE":
        return replace(self, noise="demographic")

    def _prepare(self, model: Model, job: Job) -> dict[str, Any] | None:
        check_steps(job, self.step)
        check_resolution(model, job, self.step, "Give jaxepi.SDE a smaller `step`")
        _check_precision(job)
        if not (under_trace() or is_traced(job)):
            self._check_step(model, job)
        if isinstance(self.noise, Mapping):
            check_names("compartment", self.noise, model.compartments)
            return {name: _amplitude(model, name, value) for name, value in self.noise.items()}
        if not is_traced(job.inputs.initial):
            counts = [x.values if is_marked(x) else x[None] for x in job.inputs.initial]
            people = sum(x.reshape(len(x), -1).sum(1) for x in counts)
            if np.max(people) < 1.5 and any((x % 1).any() for x in counts):
                warn(
                    "The initial state looks like fractions, but demographic noise takes it for "
                    "people and will swamp it. Give counts, or additive noise: SDE(noise=...)."
                )
        return None

    def _check_step(self, model: Model, job: Job) -> None:
        fastest = float(run_compiled(_fastest_rate, model, job._replace(times=job.start)))
        if 1 < fastest * self.step < np.inf:
            warn(
                f"A rate starts at {fastest:.3g} a day, which steps of {self.step:g} days cannot "
                f"follow. Give jaxepi.SDE a `step` of {0.2 / fastest:.1g} or less."
            )

    def _run(self, model: Model, trial: Trial) -> Path:
        network = network_of(model)
        rates, work = with_rates(network, trial)
        process_of = partial(Diffusion, tableau_of(self.solver), self.step, network, rates)
        return SteppingSolver(process_of, network, lanes_for(model), self.adjoint).run(work)


def _check_precision(job: Job) -> None:
    if float_type() == np.float64 or is_traced(job.inputs.initial):
        return
    if (largest := max(map(np.max, jax.tree.leaves(job.inputs.initial)))) > _MOST_IN_FLOAT32:
        warn(
            f"In float32, rounding loses the small flows into and out of {largest:.3g} people. "
            "The SDE needs float64 for that: call jaxepi.configure() first."
        )


def _amplitude(model: Model, name: str, value: Any) -> Any:
    what = f"The noise on {name!r}"
    amplitude = None if is_marked(value) else as_floats(what, value)
    if amplitude is None or amplitude.shape not in ((), model._shape):
        raise InputError(f"{what} must be one number, or one for each stratum: {model._shape}.")
    if not is_traced(amplitude) and (amplitude < 0).any():
        raise InputError(f"{what} is {amplitude.min():g}, but must not be negative.")
    return amplitude


def _fastest_rate(model: Model, job: Job) -> Array:
    def one(job: Job) -> Array:
        rates = dynamics.rates_at(model, job.start, job.inputs.initial, job.inputs.parameters)
        ways = [flows for source, flows in dynamics.exits(model).items() if source]
        return jnp.array([0.0, *(rates[i].max() for flows in ways for i in flows)]).max()

    check_schedules(model, first_replicate(job.inputs.parameters))
    return map_marked(jnp.max, vmap_replicates(one, job))
