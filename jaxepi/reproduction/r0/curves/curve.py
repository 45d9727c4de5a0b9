"""The `curve` method: I + R of the SIR or SEIR equations, fitted to the running sums."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.models.catalogue.standard import seir, sir
from jaxepi.reproduction.r0.curves.ode_curves import Run, Stepping, fit_runs
from jaxepi.reproduction.r0.curves.running_fits import rough_growth
from jaxepi.reproduction.r0.likelihood.branching import Process

R0_BOUNDS = (1e-3, 100.0)
_LONGEST_STEP = 0.7  # In units of the fastest rate.


@dataclass(frozen=True)
class Compartments:
    """A position is the logarithms of R0 and of I(0)."""

    free: ClassVar[int] = 2
    size: ClassVar[int] = 2
    starts: ClassVar[int] = 1

    def start(self, known: Process, totals: Array, rows: Array, lanes: Array) -> Array:
        r0 = known.r0(rough_growth(totals, rows) / known.spacing)
        return jnp.log(jnp.stack([r0, totals[0]]))

    def fit(self, known: Process, totals: Array, rows: Array, start: Array) -> tuple[Array, Array]:
        def run_at(position: Array) -> Run:
            r0, seeds = jnp.exp(position)
            parameters = dict(beta=r0 * known.recovery, gamma=known.recovery)
            latent = {} if known.onset is None else dict(sigma=known.onset)
            return Run(parameters | latent, dict(S=known.population - seeds, I=seeds), seeds)

        growth = jnp.clip(known.growth_rate(jnp.exp(start[0].max())), 0, 3)
        fastest = growth + known.recovery + (0 if known.onset is None else known.onset)
        steps = jnp.ceil(fastest * known.spacing / _LONGEST_STEP).astype(jnp.int32)
        model, flow = (sir(), "infection") if known.onset is None else (seir(), "onset")
        stepping = Stepping(model, flow, known.population, known.spacing, steps, first_row=1)
        lower = jnp.asarray(np.log([R0_BOUNDS[0], 1e-6]))
        upper = jnp.log(jnp.array([R0_BOUNDS[1], known.population]))
        return fit_runs(stepping, run_at, totals, rows, (start, lower, upper), tolerance=1e-7)
