"""Standard models, declared just as a user declares theirs, and the options that they share.

Equal options give the same object every time, so its compiled programs are reused.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxepi.errors import InputError, check_count
from jaxepi.models.flows import Flow, Rate
from jaxepi.models.model import Model
from jaxepi.models.named import Named
from jaxepi.models.staging import staged
from jaxepi.runtime.memory import check_room

Exit = tuple[str, str, str]
"""A way out of I: the flow's name, its target and its rate."""


@dataclass(frozen=True)
class Options:
    latent_stages: int = 1
    infectious_stages: int = 1
    density_dependent: bool = False
    per_contact: bool = False
    vital_dynamics: bool = False
    recruitment: bool = False
    disease_deaths: bool = False
    waning: bool = False

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name.endswith("_stages"):
                check_count(name, value)
                check_room(name, value, 10**6)
            elif value not in (True, False):
                raise InputError(
                    f"`{name}` is True or False, not {value!r}. It only shapes the model: give "
                    "rates with the other parameters, when you simulate or fit."
                )


@dataclass(frozen=True)
class Outline:
    """S → (E →) I, and the ways out of I."""

    name: str
    exits: tuple[Exit, ...] = ()
    latent: bool = False


_SI = Outline("SI")
_SIS = Outline("SIS", (("recovery", "S", "gamma"),))
_SIR = Outline("SIR", (("recovery", "R", "gamma"),))
_SEIR = Outline("SEIR", (("recovery", "R", "gamma"),), latent=True)
_SIRD = Outline("SIRD", (("recovery", "R", "nu"), ("death", "D", "mu")))


def si(
    *,
    density_dependent: bool = False,
    per_contact: bool = False,
    vital_dynamics: bool = False,
    recruitment: bool = False,
    disease_deaths: bool = False,
) -> Model:
    """Infection for life, so R0 is infinite unless people die.

    The one flow is `infection`, at `beta * I / N` per day. See `seir` for the options.
    """
    return standard(_SI, Options(**locals()))


def sis(
    *,
    infectious_stages: int = 1,
    density_dependent: bool = False,
    per_contact: bool = False,
    vital_dynamics: bool = False,
    recruitment: bool = False,
    disease_deaths: bool = False,
) -> Model:
    """Recovery without immunity. R0 = beta / gamma.

    The flows are `infection` and `recovery`. See `seir` for the options.
    """
    return standard(_SIS, Options(**locals()))


def sir(
    *,
    infectious_stages: int = 1,
    density_dependent: bool = False,
    per_contact: bool = False,
    vital_dynamics: bool = False,
    recruitment: bool = False,
    disease_deaths: bool = False,
    waning: bool = False,
) -> Model:
    """Susceptible, infectious, removed. R0 = beta / gamma.

    The flows are `infection` and `recovery`. The parameters, per day, are the transmission rate
    `beta` and the recovery rate `gamma`. See `seir` for the options.
    """
    return standard(_SIR, Options(**locals()))


def seir(
    *,
    latent_stages: int = 1,
    infectious_stages: int = 1,
    density_dependent: bool = False,
    per_contact: bool = False,
    vital_dynamics: bool = False,
    recruitment: bool = False,
    disease_deaths: bool = False,
    waning: bool = False,
) -> Model:
    """SIR with a latent compartment E, which people leave at `sigma` per day. R0 = beta / gamma.

    The flows are `infection`, `onset` and `recovery`. For ages or places, see `stratify`.

    Args:
        latent_stages: Split E into E1, E2, ..., for an Erlang stay with the same mean.
        infectious_stages: Split I likewise.
        density_dependent: Infect at `beta * I` in place of `beta * I / N`.
        per_contact: In place of `beta`, take `kappa` contacts a day that each transmit with
            probability `c`: beta = -kappa * ln(1 - c).
        vital_dynamics: Add births `mu * N` into S, and deaths at `mu` from every compartment.
        recruitment: Add those deaths, with a constant `Pi` births a day.
        disease_deaths: Add deaths at `delta` from I into D, which N does not count.
        waning: Return people from R to S at `omega`.
    """
    return standard(_SEIR, Options(**locals()))


def sird(
    *,
    infectious_stages: int = 1,
    density_dependent: bool = False,
    per_contact: bool = False,
    vital_dynamics: bool = False,
    recruitment: bool = False,
    waning: bool = False,
) -> Model:
    """SIR with `recovery` at `nu` and `death` at `mu` per day. R0 = beta / (nu + mu).

    N counts the dead, so it is constant. `method=ODE("euler", step=1)` gives the daily difference
    equation. See `seir` for the options; with births, the rate of other deaths is `mu0`, and N
    counts only the living.
    """
    return standard(_SIRD, Options(**locals()))


@cache
def influenza() -> Model:
    """SEIR with asymptomatic (A), diagnosed (J) and dead (D) cases (Chowell et al. 2006, 2007).

    Reported cases are the flow `diagnosis`. The parameters are `beta`; `kappa`, the rate of
    leaving E; `rho`, the share who fall ill; `q`, the relative infectiousness of A; `alpha`, the
    rate of diagnosis; `gamma1`, the rate of recovery from A and I; `cfp`, the case fatality
    proportion of the diagnosed; and `mu`, the rate of births and other deaths. Rates are per day.
    J recovers at gamma2 = 1 / (1 / gamma1 - 1 / alpha), so `alpha` must exceed `gamma1`.
    """

    def force(t: Any, x: Any, p: Any) -> Any:
        return p.beta * (x.I + x.J + p.q * x.A) / x.N

    def gamma2(t: Any, x: Any, p: Any) -> Any:
        return p.alpha * p.gamma1 / (p.alpha - p.gamma1)

    def delta(t: Any, x: Any, p: Any) -> Any:
        return (p.mu + gamma2(t, x, p)) * p.cfp / (1 - p.cfp)

    flows = dict(
        infection=Flow("S", "E", force, new_infection=True),
        onset=Flow("E", "I", lambda t, x, p: p.kappa * p.rho),
        silent_onset=Flow("E", "A", lambda t, x, p: p.kappa * (1 - p.rho)),
        diagnosis=Flow("I", "J", lambda t, x, p: p.alpha),
        recovery_A=Flow("A", "R", lambda t, x, p: p.gamma1),
        recovery_I=Flow("I", "R", lambda t, x, p: p.gamma1),
        recovery_J=Flow("J", "R", gamma2),
        disease_death=Flow("J", "D", delta),
    )
    return Model(
        flows | births_and_deaths(list("SEAIJR")),
        ("beta", "kappa", "rho", "q", "alpha", "gamma1", "cfp", "mu"),
        compartments=list("SEAIJRD"),
        outside=["D"],
        proportions=["rho", "cfp"],
        conditions={
            "alpha must exceed gamma1, since diagnosis comes before recovery": (
                lambda p: p.alpha > p.gamma1
            ),
            "cfp must be below 1": lambda p: p.cfp < 1,
        },
        name="influenza",
    )._made_by(influenza)


@cache
def smallpox() -> Model:
    """Tracing, quarantine and ring vaccination, for smallpox and mpox (Santos 2023).

    En is latent and untraced, Ei latent and traced, Ci traced but not infected, Q quarantined,
    U removed and V protected. Cases are the flows `onset`, `isolation` and `traced_onset`.

    The parameters are `R0`, without control, which may be a schedule of Rt; `phi`, the share of
    contacts infected; `rho`, the share of contacts traced; `theta`, the share of untraced cases
    isolated at onset; `epsilon1` and `epsilon2`, the vaccine's efficacy in Ci and in Ei; and the
    daily rates `alpha` of onset, `gamma` of removal from I, `chi1` of vaccination and `chi2` of
    release from Q. Under control the reproduction number is R0 (1 - rho) (1 - theta) S / N.
    """

    def force(x: Any, p: Any) -> Any:
        return p.R0 * p.gamma * x.I / x.N

    flows = dict(
        infection=Flow("S", "En", lambda t, x, p: (1 - p.rho) * force(x, p), new_infection=True),
        traced_infection=Flow("S", "Ei", lambda t, x, p: p.rho * force(x, p), new_infection=True),
        tracing=Flow("S", "Ci", lambda t, x, p: p.rho * (1 - p.phi) / p.phi * force(x, p)),
        vaccine_failure=Flow("Ci", "S", lambda t, x, p: p.chi1 * (1 - p.epsilon1)),
        vaccination=Flow("Ci", "V", lambda t, x, p: p.chi1 * p.epsilon1),
        onset=Flow("En", "I", lambda t, x, p: p.alpha * (1 - p.theta)),
        isolation=Flow("En", "Q", lambda t, x, p: p.alpha * p.theta),
        traced_onset=Flow("Ei", "Q", lambda t, x, p: p.alpha * (1 - p.epsilon2)),
        late_vaccination=Flow("Ei", "V", lambda t, x, p: p.chi1 * p.epsilon2),
        removal=Flow("I", "U", lambda t, x, p: p.gamma),
        release=Flow("Q", "U", lambda t, x, p: p.chi2),
    )
    return Model(
        flows,
        ("R0", "phi", "rho", "theta", "alpha", "gamma", "chi1", "chi2", "epsilon1", "epsilon2"),
        compartments=("S", "En", "Ei", "Ci", "I", "Q", "U", "V"),
        proportions=("phi", "rho", "theta", "epsilon1", "epsilon2"),
        conditions={"phi must be above 0": lambda p: p.phi > 0},
        name="smallpox",
    )._made_by(smallpox)


CATALOGUE: dict[str, Callable[..., Model]] = dict(
    si=si, sis=sis, sir=sir, seir=seir, sird=sird, influenza=influenza, smallpox=smallpox
)


@cache
def standard(outline: Outline, options: Options) -> Model:
    def force(t: Array, x: Named, p: Named) -> Array:
        pressure = (-p.kappa * jnp.log1p(-p.c) if options.per_contact else p.beta) * x.I
        return pressure if options.density_dependent else pressure / x.N

    flows = dict(infection=Flow("S", "E" if outline.latent else "I", force, new_infection=True))
    parameters = ["kappa", "c"] if options.per_contact else ["beta"]

    def add(name: str, source: str | None, target: str, rate: str) -> None:
        flows[name] = Flow(source, target, _constant(rate))
        parameters.append(rate)

    if outline.latent:
        add("onset", "E", "I", "sigma")
    for name, target, rate in outline.exits:
        add(name, "I", target, rate)
    if options.waning:
        add("waning", "R", "S", "omega")
    if options.disease_deaths:
        add("disease_death", "I", "D", "delta")
    compartments = dict.fromkeys(["S", *(str(flow.target) for flow in flows.values())])
    if turnover := options.vital_dynamics or options.recruitment:
        parameters.append("mu0" if "mu" in parameters else "mu")
        flows |= births_and_deaths([name for name in compartments if name != "D"], parameters[-1])
    if options.recruitment:
        add("birth", None, "S", "Pi")
    model = Model(
        flows,
        parameters,
        outside=["D"] if "D" in compartments and (turnover or options.disease_deaths) else [],
        proportions=["c"] if options.per_contact else [],
        name=outline.name,
    )
    stages = dict(I=options.infectious_stages)
    if outline.latent:
        stages["E"] = options.latent_stages
    deaths = ["disease_death"] * options.disease_deaths
    return staged(model, throughout=deaths, **stages)._made_by(standard, outline, options)


def births_and_deaths(living: list[str], rate: str = "mu") -> dict[str, Flow]:
    """Births into S that balance the deaths from every living compartment."""
    deaths = {f"death_{name}": Flow(name, None, _constant(rate)) for name in living}
    return dict(birth=Flow(None, "S", lambda t, x, p: p[rate] * x.N)) | deaths


def _constant(name: str) -> Rate:
    return lambda t, x, p: p[name]
