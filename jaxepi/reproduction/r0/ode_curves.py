"""Fit a declared model's running total of cases, for the `curve` and `extended` methods."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.errors import InputError, check_names
from jaxepi.inference.optimize.optimisers import levenberg_marquardt
from jaxepi.inference.problem.base import Local
from jaxepi.models import dynamics
from jaxepi.models.catalogue import influenza, seir, sir
from jaxepi.models.dynamics import Arrays
from jaxepi.models.free import Free
from jaxepi.models.model import Model
from jaxepi.reproduction.r0.branching import Process
from jaxepi.reproduction.r0.running_fits import Curve, rough_growth
from jaxepi.simulation.continuous.runge_kutta import FIXED_STEP

_MOST_SLOPES_APART = 2

R0_BOUNDS = (1e-3, 1e4)
_LONGEST_STEP = 0.7  # In units of the fastest rate.

UNKNOWNS = ("beta", "q", "rho", "gamma1", "alpha", "E(0)", "I(0)")
_SCALES = np.array([1e-3, 1, 0.1, 1e-3, 1e-3, 1, 1])  # Searches move in arcsinh(value / scale).
_STRIDES = np.sqrt([2, 3, 5, 7, 11, 13, 17]) % 1  # Their multiples fill a box evenly.
_LEAST_RATIO = 1.1  # Of alpha to gamma1. At 1, the diagnosed would recover at once.


class Run(NamedTuple):
    """One solve: `counted` is the running total in the state `initial`."""

    parameters: dict[str, Any]
    initial: dict[str, Any]
    counted: Any


class Stepping(NamedTuple):
    """How a model is solved, and which flow is counted.

    Attributes:
        run_at: The solve at a position.
        steps: How many a row.
        first_row: The first row that comes after the initial state: 0 or 1.
    """

    model: Model
    flow: str
    run_at: Callable[[Array], Run]
    population: Any
    spacing: Any
    steps: Any
    first_row: int


def fit_runs(
    stepping: Stepping, totals: Array, rows: Array, box: tuple[Array, Array, Array], **options: Any
) -> tuple[Array, Array]:
    """The best position and its loss in each lane.

    `box` is the starts, shape `(free, lane)`, and the lower and upper bounds.
    """
    start, lower, upper = box
    longest = rows.max()

    def one(totals: Array, rows: Array, start: Array) -> tuple[Array, Array]:
        objective = partial(_local, stepping, totals=totals, rows=rows, longest=longest)
        best = levenberg_marquardt(objective, start, lower, upper, **options)
        return best.position, best.local.loss

    return jax.vmap(one, (1, 0, 1), (1, 0))(totals, rows, start)


def _local(
    stepping: Stepping, position: Array, totals: Array, rows: Array, longest: Array
) -> Local:
    """The loss, with the curvature it would have if log f were linear in the position."""
    model, size = stepping.model, len(position)

    def unpacked(position: Array) -> tuple[dict[str, Array], tuple[Array, ...]]:
        run = stepping.run_at(position)
        state = (*(run.initial.get(name, 0.0) for name in model.compartments), run.counted)
        return jax.tree.map(lambda x: jnp.asarray(x, float), (run.parameters, state))

    # Every value travels with its slopes. As separate scalars these vectorise best over the lanes,
    # but many would take minutes to compile, so they are then kept as one array.
    values, linear = jax.linearize(unpacked, position)
    apart = size <= _MOST_SLOPES_APART
    along = map(linear, jnp.eye(size)) if apart else [jax.vmap(linear)(jnp.eye(size))]
    parameters, state = zip(values, *along, strict=True)

    def slopes(state: tuple) -> tuple:
        change, linear = jax.linearize(lambda *x: _change(stepping, *x), parameters[0], state[0])
        return (change, *map(linear if apart else jax.vmap(linear), parameters[1:], state[1:]))

    def step(_: Array, state: tuple) -> tuple:
        start, structure = jax.tree.flatten(state)

        def moved(changes: Arrays) -> tuple:
            return jax.tree.unflatten(structure, map(jnp.add, start, changes))

        def field(s: Any, changes: Arrays) -> Arrays:
            return tuple(jax.tree.leaves(slopes(moved(changes))))

        first, length = tuple(jax.tree.leaves(slopes(state))), stepping.spacing / stepping.steps
        return moved(FIXED_STEP["rk4"].step(field, first, length).amounts)

    def add(row: Array, carry: tuple[tuple, tuple]) -> tuple[tuple, tuple]:
        steps = jnp.where(row < stepping.first_row, 0, stepping.steps)
        state = lax.fori_loop(0, steps, step, carry[0])
        f, total = state[0][-1], totals[row]
        relative = jnp.hstack([x[-1] for x in state[1:]]) / f
        loss = jnp.where(f > 0, (f - total) ** 2 / f, jnp.inf)
        curvature = (f + total**2 / f) * relative[:, None] * relative
        terms = (loss, (f - total**2 / f) * relative, curvature)
        return state, jax.tree.map(lambda x, dx: x + jnp.where(row < rows, dx, 0), carry[1], terms)

    sums = (jnp.zeros(()), jnp.zeros(size), jnp.zeros((size, size)))
    loss, gradient, curvature = lax.fori_loop(0, longest, add, (state, sums))[1]
    return Local(loss, gradient, curvature, 1 + loss / rows)


def _change(stepping: Stepping, parameters: dict[str, Array], state: tuple) -> tuple[Array, ...]:
    model, people = stepping.model, state[:-1]
    size = stepping.population if dynamics.keeps_population(model) else None
    rates = dynamics.per_capita_rates(model, jnp.zeros(()), people, parameters, size)
    amounts = dynamics.people_per_day(model, rates, people)
    return (*dynamics.net_change(model, amounts), amounts[list(model.flows).index(stepping.flow)])


class Compartments(Curve):
    """The `curve` method: I + R of SIR or SEIR. A position is the logarithms of R0 and of I(0)."""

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
        stepping = Stepping(
            model, flow, run_at, known.population, known.spacing, steps, first_row=1
        )
        lower = jnp.asarray(np.log([R0_BOUNDS[0], 1e-6]))
        upper = jnp.log(jnp.array([R0_BOUNDS[1], known.population]))
        return fit_runs(stepping, totals, rows, (start, lower, upper), tolerance=1e-7)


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

    @property
    def free(self) -> int:
        return int((self.lower < self.upper).sum())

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
            also = ", or a Free that starts within its bounds," if name in UNKNOWNS else ""
            raise InputError(f"{name} must be a number{also} from 0 to {most:g}, not {value!r}.")
        if start == 0 and name in ("beta", "rho", "gamma1", "alpha"):
            raise InputError(f"{name} must be above 0, or no case would ever be reported.")
        upper = None if upper == math.inf else min(float(upper), most)
        checked[name] = [float(start), float(lower), upper]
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


class Influenza(Curve):
    """The `extended` method: the diagnoses of the `influenza` model.

    One curve barely identifies its seven unknowns. So each is bounded, the series is fitted from
    many starts, and each resample has a start of its own. A position has all seven, and those that
    are not `free` have equal bounds.

    The initial state is one row before the first count, so that the model has cases to report then.
    """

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
        model = influenza()
        stepping = Stepping(model, "diagnosis", run_at, known.population, known.spacing, steps, 0)
        box = (start, jnp.arcsinh(known.lower / _SCALES), jnp.arcsinh(known.upper / _SCALES))
        return fit_runs(stepping, totals, rows, box, max_steps=150, tolerance=1e-4)
