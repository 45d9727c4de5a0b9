"""The ODE engine: its settings, how it is batched and differentiated, and why a run failed."""

from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.errors import InputError, check_count, check_names, checked_number
from jaxepi.models import dynamics
from jaxepi.models.inspection.thresholds import reads
from jaxepi.models.model import Model
from jaxepi.models.schedules import OPAQUE_STEP
from jaxepi.runtime.batching import PerReplicate, map_marked, vmap_replicates
from jaxepi.runtime.tracing import float_type
from jaxepi.simulation import status
from jaxepi.simulation.continuous.constants import with_rates
from jaxepi.simulation.continuous.modes import MODES, Solver, SteppingSolver
from jaxepi.simulation.continuous.runge_kutta import FIXED_STEP, WRITTEN_OUT
from jaxepi.simulation.engine import BuiltInEngine
from jaxepi.simulation.network import network_of
from jaxepi.simulation.ode.by_diffrax import DiffraxSolver, check_solver
from jaxepi.simulation.ode.equations import Settings
from jaxepi.simulation.ode.integration import Integration
from jaxepi.simulation.process import Job, Path, Trial
from jaxepi.simulation.status import Failure
from jaxepi.simulation.timing import check_resolution

LANES = 64
_FIXED_STEP_LANES = 120  # They never wait for each other, so more of them pay.


@dataclass(frozen=True)
class ODE(BuiltInEngine):
    """Deterministic simulation. `method="ode"` means `ODE()`.

    Args:
        solver: A Diffrax solver (Tsitouras 2011 by default; `diffrax.Kvaerno5()` for stiff
            models), or a fixed-step method: `"euler"`, `"heun"`, `"midpoint"`, `"ralston"`,
            `"kutta3"` or `"rk4"`.
        step: A fixed step in days. Without it, steps adapt to the tolerances.
        rtol: The relative error allowed in a step: by default 1e-7, or 1e-5 in float32.
        atol: The absolute error allowed in a step, in people. By default there is none: every
            count keeps its relative accuracy, however small it gets.
        max_step: The longest adaptive step, in days. By default it is half a day if a rate or a
            parameter is an arbitrary function of time, and otherwise unlimited.
        max_steps: How many steps a run may try before it fails.
        adjoint: How to differentiate. `"forward"` carries a Jacobian along, and `"reverse"` has a
            cost that does not grow with the inputs. The default is the cheaper. With a Diffrax
            adjoint, the run goes through `diffrax.diffeqsolve`.
    """

    solver: Any = None
    _: KW_ONLY
    step: float | None = None
    rtol: float | None = None
    atol: float | None = None
    max_step: float | None = None
    max_steps: int = 200_000
    adjoint: Any = field(default=None, hash=False)
    stochastic: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.solver is None:
            object.__setattr__(self, "solver", diffrax.Tsit5())
        if isinstance(self.solver, str):
            check_names("solver", [self.solver], FIXED_STEP)
        else:
            check_solver(self.solver)
        self._check_adjoint()
        check_count("max_steps", self.max_steps)
        for name in ("step", "rtol", "atol", "max_step"):
            if (value := getattr(self, name)) is not None:
                checked_number(name, value)
        if self.step is None and not isinstance(self.solver, diffrax.AbstractAdaptiveSolver):
            raise InputError(f"The solver {self.solver!r} cannot adapt. Give it a `step` in days.")
        if self.step is not None and self.max_step is not None:
            raise InputError("`max_step` limits adaptive steps. Give it or `step`, not both.")

    def _relative_tolerance(self) -> float:
        if float_type() == jnp.float64:
            return self.rtol or 1e-7
        if self.rtol is not None and self.rtol < 1e-7:
            raise InputError(f"rtol={self.rtol:g} needs float64. Call jaxepi.configure() first.")
        return self.rtol or 1e-5

    def _check_adjoint(self) -> None:
        theirs = isinstance(self.adjoint, diffrax.AbstractAdjoint)
        if isinstance(self.adjoint, diffrax.ImplicitAdjoint) or not (
            theirs or self.adjoint in (None, *MODES)
        ):
            raise InputError(
                "`adjoint` must be 'forward', 'reverse', or a Diffrax adjoint for whole paths such "
                f"as diffrax.RecursiveCheckpointAdjoint(), not {self.adjoint!r}."
            )
        if theirs and isinstance(self.solver, str):
            raise InputError(
                f"A Diffrax adjoint needs a Diffrax solver, not {self.solver!r}. Give one such as "
                "diffrax.Heun(), or adjoint='reverse'."
            )

    @property
    def _written_out(self) -> bool:
        ours = isinstance(self.solver, str) or type(self.solver) in WRITTEN_OUT
        return ours and not isinstance(self.adjoint, diffrax.AbstractAdjoint)

    def _prepare(self, model: Model, job: Job) -> None:
        if self.step is not None:
            check_resolution(model, job, self.step, "Give jaxepi.ODE step={}, or none")
        elif not self._written_out:
            fix = "Give jaxepi.ODE max_step={}, or its default solver"
            check_resolution(model, job, self.max_step or OPAQUE_STEP, fix, adapts=True)

    def _run(self, model: Model, job: Job) -> Path:
        rtol, network = self._relative_tolerance(), network_of(model)
        settings = Settings(self.solver, self.step, rtol, self.atol, self.max_step, self.max_steps)
        rates, work = with_rates(network, Trial(job, None, None, None))
        solver: Solver = DiffraxSolver(settings, rates, self.adjoint)
        if self._written_out:
            lanes = _FIXED_STEP_LANES if self.step else LANES
            solver = SteppingSolver(
                partial(Integration, settings, rates), network, lanes, self.adjoint
            )
        return with_overdraft_named(model, job, solver.run(work))


def with_overdraft_named(model: Model, job: Job, path: Path) -> Path:
    """Blame a failure on a flow whose rate for one person is unbounded as its source empties.

    Such a run fails in many ways, of which none is fixed by a smaller step.
    """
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
