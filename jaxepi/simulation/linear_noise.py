"""The linear noise approximation (van Kampen 2007): the mean and the covariance of the flows."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.errors import InputError
from jaxepi.models import dynamics
from jaxepi.models.dynamics import Parameters, Pieces
from jaxepi.models.model import Model
from jaxepi.models.triggers import refuse_triggers
from jaxepi.random import streams
from jaxepi.simulation import chance
from jaxepi.simulation.continuous.runge_kutta import FIXED_STEP
from jaxepi.simulation.engine import BuiltInEngine
from jaxepi.simulation.network import Network
from jaxepi.simulation.process import Job, Path, Trial
from jaxepi.simulation.sde import SDE
from jaxepi.simulation.timing import checked_step

TO_A_FILTER = "Use method='binomial', whose likelihood comes from a particle filter."
_MOST_ENTRIES = 600  # Compartments and flows in all strata. The cost is their cube.


@dataclass(frozen=True)
class LNA(BuiltInEngine):
    """The linear noise approximation, for large counts. `method="lna"` means `LNA()`.

    Its likelihood is smooth, since it comes from a Kalman filter that restarts at each observation
    (Fearnhead, Giagos & Sherlock 2014). So `fit` and NUTS take it as they take the ODE. Its runs,
    and so its forecasts, are those of the diffusion that it approximates, `SDE()`.

    Args:
        step: The filter's longest step, in days. The default is half a day, halved as often as the
            rates need. Under `jit`, `vmap` or `grad` traced rates cannot halve it, and those above
            `1.4 / step` a day give minus infinity.
    """

    step: float | None = None
    _smooth: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.step is not None:
            object.__setattr__(self, "step", checked_step(self.step))

    def _prepare(self, model: Model, job: Job) -> None:
        SDE()._prepare(model, job)

    def _run(self, model: Model, trial: Trial) -> Path:
        return SDE()._run(model, trial)


def check_suits(model: Model, parameters: Parameters) -> None:
    what = "The linear noise approximation"
    refuse_triggers(parameters, what, TO_A_FILTER)
    for name, flow in model.flows.items():
        if flow._kind in ("pulse", "counted"):
            raise InputError(
                f"{what} cannot follow the flow {name!r}, since pulses and people a day have no "
                f"smooth rate. {TO_A_FILTER}"
            )
    size = (len(model.compartments) + len(model.flows)) * Network(model).width
    if size > _MOST_ENTRIES:
        raise InputError(
            f"{what} takes {_MOST_ENTRIES} compartments and flows in all strata, not {size:,}. Use "
            "method='binomial' with `blocks`."
        )


class Moments(NamedTuple):
    """Of the people along each flow since a restart. Strata lie end to end within each flow.

    Attributes:
        jacobian: Of the `mean` in the counts at the restart, shape `(flow, compartment)`.
        covariance: Given those counts.
    """

    mean: Array
    jacobian: Array
    covariance: Array


def stoichiometry(model: Model) -> np.ndarray:
    """What one person along each flow does to the counts, shape `(compartment, flow)`."""
    flows = model.flows.values()
    changes = [[(x.target == c) - (x.source == c) for x in flows] for c in model.compartments]
    return np.kron(changes, np.eye(Network(model).width, dtype=np.float32)).astype(np.float32)


def at_rest(model: Model, dtype: Any) -> Moments:
    compartments, flows = stoichiometry(model).shape
    return Moments(*(jnp.zeros((flows, *x), dtype) for x in ((), (compartments,), (flows,))))


def apart(model: Model, flat: Array) -> tuple[Array, ...]:
    """An array for each compartment or flow."""
    return tuple(flat.reshape(-1, *model._shape))


def advanced(
    model: Model,
    parameters: Parameters,
    counts: Array,
    moments: Moments,
    span: tuple[Array, Array],
    pieces: Pieces,
) -> tuple[Moments, Array]:
    """By one step of RK4 from a restart at `counts`, and the step's length times the fastest rate.

    That is NaN if a rate is negative.
    """
    (time, end), changes, network = span, stoichiometry(model), Network(model)
    paces = []

    def slopes(share: Any, so_far: tuple[Array, ...]) -> tuple[Array, ...]:
        now = Moments(*map(jnp.add, moments, so_far))
        values = dynamics.values_at(model, parameters, t := time + share * (end - time), pieces)

        def people(flat: Array) -> tuple[Array, Array]:
            state = apart(model, flat)
            rates = network.rates(t, state, values)
            return (jnp.stack(network.people_per_day(rates, state)).ravel(),) * 2

        jacobian, mean = jax.jacfwd(people, has_aux=True)(counts + changes @ now.mean)
        feedback = jacobian @ changes
        growth = feedback @ now.covariance
        pace = jnp.sqrt(abs(feedback * feedback.T).sum(1).max())  # It bounds the eigenvalues.
        paces.append(jnp.where(mean.min() < 0, jnp.nan, pace))
        spread = growth + growth.T + _white_noise(network, mean, values)
        return mean, jacobian + feedback @ now.jacobian, spread

    first = slopes(0, tuple(map(jnp.zeros_like, moments)))
    change = FIXED_STEP["rk4"].step(slopes, first, end - time).amounts
    return Moments(*map(jnp.add, moments, change)), jax.lax.stop_gradient(paces[0] * (end - time))


def _white_noise(network: Network, people: Array, values: Parameters) -> Array:
    """The flows' covariance for each day. Each is a Poisson count, and movers take one route."""
    model, flows = network.model, network.model.flows.values()
    sds = [model._over_strata(x.noise, values[x.noise]) if x.noise else 0.0 for x in flows]
    extra = jnp.stack([sd * x for sd, x in zip(sds, apart(model, people), strict=True)]) ** 2
    variances = jnp.diag(people + extra.ravel())
    if not dynamics.sharing_routes(model):
        return variances

    def routed(flat: Array) -> Array:
        unused = streams.from_words(jnp.zeros(2, jnp.uint32))
        each = chance.with_arrivals(
            network, apart(model, flat), values, unused, lambda _, n, p: n * p
        )
        return jnp.stack(each).ravel()

    routes = jax.jacfwd(routed)(people)
    arrives = np.repeat([x._kind == "arrival" for x in flows], network.width)
    arrivals = routes * arrives[:, None]
    return (
        routes @ variances @ routes.T + jnp.diag(people * arrives) - arrivals * people @ arrivals.T
    )
