"""A campaign in 16 age groups: scenarios as an ODE and with chance, then a posterior.

The population, the survey of contacts and the reported cases are all made up.
"""

import argparse
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro.distributions import LogNormal

import jaxepi
from jaxepi import Derived, Flow, Pulse, Steps

AGES = [f"{age}-{age + 4}" for age in range(0, 75, 5)] + ["75+"]
PEOPLE = pd.Series(np.linspace(80_000, 45_000, 16).round(), AGES)
SURVEY = pd.DataFrame(0.3 + 3 * 0.5 ** abs(np.arange(16) - np.arange(16)[:, None]), AGES, AGES)


def oldest_first(t: float, x: object, p: object) -> jnp.ndarray:
    """Each group gets what is left of the day's doses once all who are older have had theirs."""
    return -jnp.diff(jnp.minimum(jnp.cumsum(x.S[::-1])[::-1], p.doses), append=0)


flows = dict(
    infection=Flow("S", "I", lambda t, x, p: p.beta * p.contacts @ (x.I / x.N), new_infection=True),
    recovery=Flow("I", "R", lambda t, x, p: p.gamma),
    campaign=Flow("S", "V", oldest_first, per_capita=False),
    school_day=Pulse("S", "V", [30], share=lambda t, x, p: p.uptake * np.isin(AGES, AGES[1:4])),
    **{f"ageing_{c}": Flow(c, c, lambda t, x, p: 1, moves="ageing") for c in "SIRV"},
)
axes = dict(beta=(), gamma=(), doses=(), uptake=(), contacts=("age", "age"))
model = jaxepi.Model(flows, axes, strata=dict(age=AGES), name="SIRV by age")
initial = dict(S=PEOPLE - 5, I=np.full(16, 5))
known = dict(
    gamma=Derived(lambda p: 1 / p.period),
    contacts=jaxepi.reciprocal(SURVEY, PEOPLE),
    ageing=np.eye(16, k=1) / (5 * 365.25),
    doses=Steps([10], [0, 4000]),
    uptake=0.6,
)
scenarios = {"no school day": dict(uptake=0), "no doses": dict(doses=0)}


def main(out: Path, quick: bool) -> None:
    out.mkdir(parents=True, exist_ok=True)
    truth = jaxepi.with_r0(model, known | dict(period=5), initial, R0=2)
    print(model.equations())
    model.diagram().savefig(out / "diagram.png")
    chance = dict(method=jaxepi.ChainBinomial(step=0.25), replicates=10 if quick else 200)
    for name, options in dict(ode={}, chance=chance).items():
        comparison = jaxepi.compare(model, truth, initial, scenarios, days=200, **options)
        print(comparison)
        comparison.plot().savefig(out / f"scenarios_{name}.png")

    days = np.arange(7, 99, 7)
    cases = jaxepi.simulate(model, truth, initial, times=days, start=0).incidence["infection"]
    cases = np.random.default_rng(0).negative_binomial(50, 50 / (50 + 0.3 * cases.sum(1)))
    noise = jaxepi.NegativeBinomial(50)
    observed = jaxepi.Observed(cases, days, incidence="infection", reporting=0.3, noise=noise)
    priors = known | dict(period=LogNormal(np.log(4), 0.3))
    priors = jaxepi.with_r0(model, priors, initial, R0=LogNormal(np.log(2.5), 0.4))
    posterior = jaxepi.sample(model, priors, initial, observed, start=0, chains=2 if quick else 4)
    print(posterior)
    posterior.plot().savefig(out / "posterior.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/vaccination_by_age"))
    parser.add_argument("--quick", action="store_true", help="fewer replicates and chains")
    jaxepi.configure()
    main(**vars(parser.parse_args()))
