"""The `extended` method: the diagnoses of the `influenza` model, fitted to the running sums.

One curve barely identifies its seven unknowns. So each is bounded, the series is fitted from many
starts, and each resample has a start of its own.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.errors import InputError, check_names
from jaxepi.models.catalogue.standard import influenza
from jaxepi.models.free import Free
from jaxepi.reproduction.r0.curves.ode_curves import Run, Stepping, fit_runs
from jaxepi.reproduction.r0.curves.running_fits import rough_growth

UNKNOWNS = ("beta", "q", "rho", "gamma1", "alpha", "E(0)", "I(0)")
_SCALES = np.array([1e-3, 1, 0.1, 1e-3, 1e-3, 1, 1])  # Searches move in arcsinh(value / scale).
_STRIDES = np.sqrt([2, 3, 5, 7, 11, 13, 17]) % 1  # Their multiples fill a box evenly.
_LEAST_RATIO = 1.1  # Of alpha to gamma1. At 1, the diagnosed would recover at once.


class Ranges(NamedTuple):
    """The model's known values, and for each unknown its bounds and any first start, or NaN."""

    kappa: Any
    cfp: Any
    mu: Any
    spacing: Any
    population: Any
    start: Any
    lower: Any
    upper: Any

    def values(self, position: Any, xp: Any = jnp) -> dict[str, Any]:
        """The model's parameters and seeds, from positions with the unknown first."""
        p = {name: s * xp.sinh(x) for name, s, x in zip(UNKNOWNS, _SCALES, position, strict=True)}
        alpha = xp.maximum(p["alpha"], _LEAST_RATIO * p["gamma1"])
        return p | dict(alpha=alpha, kappa=self.kappa, cfp=self.cfp, mu=self.mu)


def checked_parameters(given: Any) -> dict[str, list[float | None]]:
    """Each of the user's values as `[start, lower, upper]`, with `None` for no upper bound."""
    if not isinstance(given, Mapping):
        raise InputError(
            "`parameters` must be a dict, such as dict(cfp=0.02, q=Free(0.1, 0, 0.5))."
        )
    check_names("parameter of the extended method", given, (*UNKNOWNS, "cfp", "mu"))
    checked = {}
    for name, value in given.items():
        free = isinstance(value, Free) and name in UNKNOWNS
        start, lower, upper = (value.start, value.lower, value.upper) if free else (value,) * 3
        most = dict(rho=1, cfp=0.99).get(name, math.inf)
        numbers = all(isinstance(x, Real) for x in (start, lower, upper))
        if not (numbers and 0 <= lower <= start <= min(upper, most) and start < math.inf):
            kind = (
                "a number, or a Free that starts within its bounds,"
                if name in UNKNOWNS
                else "a number"
            )
            raise InputError(f"{name} must be {kind} from 0 to {most:g}, not {value!r}.")
        if start == 0 and name in ("beta", "rho", "gamma1", "alpha"):
            raise InputError(f"{name} must be above 0, or no case would ever be reported.")
        checked[name] = [
            float(start),
            float(lower),
            None if upper == math.inf else min(float(upper), most),
        ]
    return checked


def ranges_of(
    given: Mapping[str, list], latent_period: float, infectious_period: float, spacing: float
) -> Ranges:
    rate = 1 / infectious_period
    usual = dict(beta=(0, 200 * rate), q=(0, 1), rho=(0.1, 1), gamma1=(rate / 2, 2 * rate))
    usual |= {"alpha": (rate / 2, 8 * rate), "E(0)": (0, 1e9), "I(0)": (0, 1e9)}
    rows = []
    for name in UNKNOWNS:
        start, lower, upper = given.get(name, (math.nan, *usual[name]))
        rows.append((start, lower, max(usual[name][1], 2 * start) if upper is None else upper))
    starts, lowers, uppers = np.array(rows, float).T
    gamma1, alpha = UNKNOWNS.index("gamma1"), UNKNOWNS.index("alpha")
    uppers[gamma1] = min(uppers[gamma1], uppers[alpha] / _LEAST_RATIO)
    if uppers[gamma1] < lowers[gamma1]:
        raise InputError(
            f"alpha must be at least {_LEAST_RATIO} times gamma1, since diagnosis comes before "
            f"recovery. But alpha is at most {uppers[alpha]:.3g}, and gamma1 at least "
            f"{lowers[gamma1]:.3g}. Change one of them."
        )
    cfp, mu = (given.get(name, [0.0])[0] for name in ("cfp", "mu"))
    return Ranges(1 / latent_period, cfp, mu, spacing, math.inf, starts, lowers, uppers)


def offspring(p: Mapping[str, Any], growth: Any = 0.0) -> Any:
    """R0 or, given a growth rate, the infections discounted at that rate."""
    leaving = p["mu"] + growth
    gamma2 = p["alpha"] * p["gamma1"] / (p["alpha"] - p["gamma1"])
    diagnosed = p["alpha"] / ((gamma2 + p["mu"]) / (1 - p["cfp"]) + growth)
    ill = p["rho"] * (1 + diagnosed) / (p["gamma1"] + p["alpha"] + leaving)
    silent = (1 - p["rho"]) * p["q"] / (p["gamma1"] + leaving)
    return p["beta"] * p["kappa"] / (p["kappa"] + leaving) * (ill + silent)


@dataclass(frozen=True)
class Influenza:
    """A position has all seven unknowns. `fixed` of them have equal bounds.

    The initial state is one row before the first count, so that the model has cases to report then.
    """

    fixed: int
    starts: ClassVar[int] = 32

    @property
    def free(self) -> int:
        return len(UNKNOWNS) - self.fixed

    @property
    def size(self) -> int:
        return len(UNKNOWNS)

    def start(self, known: Ranges, totals: Array, rows: Array, lanes: Array) -> Array:
        """Spread between the bounds, with the beta and the seeds that match the series."""
        lower, upper, given = (x[:, None] for x in (known.lower, known.upper, known.start))
        spread = lower + (0.05 + 0.9 * ((0.5 + _STRIDES[:, None] * lanes) % 1)) * (upper - lower)
        p = known.values(jnp.arcsinh(spread / _SCALES[:, None]))
        growth = rough_growth(totals, rows) / known.spacing
        p["beta"] = 1 / offspring(p | dict(beta=1.0), growth)
        p["I(0)"] = totals[0] / (p["alpha"] * known.spacing) * jnp.exp(-growth * known.spacing)
        p["E(0)"] = p["I(0)"] * (growth + p["gamma1"] + p["alpha"]) / (p["kappa"] * p["rho"])
        values = jnp.stack([p[name] for name in UNKNOWNS])
        values = jnp.where((lanes == 0) & ~jnp.isnan(given), given, values)
        return jnp.arcsinh(values / _SCALES[:, None])

    def fit(self, known: Ranges, totals: Array, rows: Array, start: Array) -> tuple[Array, Array]:
        def run_at(position: Array) -> Run:
            p = known.values(position)
            seeds = dict(E=p.pop("E(0)"), I=p.pop("I(0)"))
            return Run(p, dict(seeds, S=known.population - seeds["E"] - seeds["I"]), 0.0)

        # The rule is stable up to 2.78 over the fastest rate, which only J's brief stay reaches.
        most = dict(zip(UNKNOWNS, known.upper, strict=True))
        briefest = most["gamma1"] * _LEAST_RATIO / (_LEAST_RATIO - 1) / (1 - known.cfp)
        fastest = jnp.maximum(briefest / 2.5, (known.kappa + most["alpha"] + most["gamma1"]) / 1.2)
        steps = jnp.ceil(fastest * known.spacing).astype(jnp.int32)
        stepping = Stepping(influenza(), "diagnosis", known.population, known.spacing, steps, 0)
        box = (start, jnp.arcsinh(known.lower / _SCALES), jnp.arcsinh(known.upper / _SCALES))
        return fit_runs(stepping, run_at, totals, rows, box, max_steps=150, tolerance=1e-4)
