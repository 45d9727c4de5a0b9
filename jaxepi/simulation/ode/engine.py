"""The ODE engine: its settings, and how it is batched and differentiated."""

from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxepi.errors import InputError, check_count, check_names, checked_number
from jaxepi.models import dynamics
from jaxepi.models.conditions import conditions_hold
from jaxepi.models.dynamics import Arrays, Pieces
from jaxepi.models.model import Model
from jaxepi.runtime.batching import first_replicate, map_marked, map_replicates, vmap_replicates
from jaxepi.runtime.tracing import float_type
from jaxepi.runtime.xla.jaxprs import hoisted
from jaxepi.runtime.xla.unstable import reversible_while_loop
from jaxepi.simulation.engine import BuiltInEngine
from jaxepi.simulation.ode.integration import Integration, Rates, Settings
from jaxepi.simulation.ode.steppers import check_solver
from jaxepi.simulation.process import Job, Path, drive
from jaxepi.simulation.runge_kutta import FIXED_STEP

LANES = 64
_FIXED_STEP_LANES = 120  # They never wait for each other, so more of them pay.
_MOST_FORWARD_INPUTS = 512  # Beyond this a forward Jacobian costs more than a reverse pass.


@dataclass(frozen=True)
class ODE(BuiltInEngine):
    """Deterministic simulation. `method="ode"` means `ODE()`.

    Args:
        solver: A Diffrax solver (Tsitouras 2011 by default; `diffrax.Kvaerno5()` for stiff
            models), or a fixed-step method: `"euler"`, `"heun"`, `"midpoint"`, `"ralston"`,
            `"kutta3"` or `"rk4"`.
        step: A fixed step in days. Without it, steps adapt to the tolerances.
        rtol: The relative error allowed in a step: by default 1e-7, or 1e-5 in float32.
        atol: The absolute error allowed in a step, in people. The default is `rtol` times a
            thousandth of the smallest initial count above zero, so it suits fractions too.
        max_step: The longest adaptive step, in days. By default it is half a day if a rate or a
            parameter is an arbitrary function of time, and otherwise unlimited.
        max_steps: How many steps a run may try before it fails.
    """

    solver: Any = None
    _: KW_ONLY
    step: float | None = None
    rtol: float | None = None
    atol: float | None = None
    max_step: float | None = None
    max_steps: int = 200_000
    stochastic: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.solver is None:
            object.__setattr__(self, "solver", diffrax.Tsit5())
        if isinstance(self.solver, str):
            check_names("solver", [self.solver], FIXED_STEP)
        else:
            check_solver(self.solver)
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

    def _run(self, model: Model, job: Job) -> Path:
        def rates(t: Array, pieces: Pieces, state: Arrays, size: Any, parameters: Any) -> Any:
            values = dynamics.values_at(model, parameters, t, pieces)
            found = dynamics.per_capita_rates(model, t, state, values, size)
            return found, conditions_hold(model, values)

        # A user's function may close over a value that is being differentiated. A custom
        # derivative would treat it as a constant, unless it is made an argument.
        (parameters, state), start, _ = first_replicate(job)
        pieces = dynamics.pieces_at(parameters, start)
        closed, captured = hoisted(rates, start, pieces, state, state[0], parameters)
        rtol = self._relative_tolerance()
        settings = Settings(self.solver, self.step, rtol, self.atol, self.max_step, self.max_steps)
        return _solve(settings, model, closed, (job, captured))


def _solve_each(settings: Settings, model: Model, rates: Rates, tree: Any, **options: Any) -> Any:
    def solve_one(tree: Any) -> Path:
        return drive(Integration(settings, model, rates, *tree, **options), tree[0].times)

    if "loop" in options:
        return map_marked(lambda rows: rows, vmap_replicates(solve_one, tree))
    return map_replicates(solve_one, tree, lanes=_FIXED_STEP_LANES if settings.step else LANES)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _solve(settings: Settings, model: Model, rates: Rates, tree: Any) -> Path:
    return _solve_each(settings, model, rates, tree)


@partial(_solve.defjvp, symbolic_zeros=True)
def _differentiate(
    settings: Settings, model: Model, rates: Rates, primals: Any, tangents: Any
) -> Any:
    leaves, structure = jax.tree.flatten(primals[0])
    slopes = jax.tree.leaves(tangents[0])
    moving = [i for i, slope in enumerate(slopes) if not isinstance(slope, SymbolicZero)]
    options: dict[str, Any] = dict(moving=moving)
    sizes = [leaf.size for leaf in jax.tree.leaves(first_replicate(primals[0]))]
    if sum(sizes[i] for i in moving) > _MOST_FORWARD_INPUTS:
        options["loop"] = partial(reversible_while_loop, max_steps=settings.max_steps)

    def of_moving(*values: Array) -> Path:
        changed = dict(zip(moving, values, strict=True))
        tree = jax.tree.unflatten(
            structure, [changed.get(i, leaf) for i, leaf in enumerate(leaves)]
        )
        return _solve_each(settings, model, rates, tree, **options)

    return jax.jvp(of_moving, [leaves[i] for i in moving], [slopes[i] for i in moving])
