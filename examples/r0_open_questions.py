"""What is lost when the recovery rate is estimated, and can early counts tell SIR from SEIR?

The outbreaks are those of `r0_dissertation.py`, up to the intervention on day 30.
"""

import argparse
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxepi
from jaxepi import Free, Observed
from jaxepi.reproduction.r0 import branching

POPULATION, INFECTIOUS, LATENT = 550_000, 4.1, 1.9
KNOWN = dict(SIR=dict(gamma=1 / INFECTIOUS), SEIR=dict(gamma=1 / INFECTIOUS, sigma=1 / LATENT))
MODELS = dict(SIR=jaxepi.sir(), SEIR=jaxepi.seir())
COUNTED = dict(SIR="infection", SEIR="onset")
TRUTH = dict(SIR=(0.4865, 5), SEIR=(0.67, 11))  # beta, and the first infectives.


def outbreaks(name: str, replicates: int) -> np.ndarray:
    """Shape (replicate, 30): the first infectives, and then each day's new cases."""
    beta, seeds = TRUTH[name]
    found = jaxepi.study(
        MODELS[name],
        KNOWN[name] | dict(beta=beta),
        dict(S=POPULATION - seeds, I=seeds),
        dict(total=lambda counts, level: counts.sum(1)),
        days=30,
        replicates=replicates,
    )
    return found.to_xarray()["counts"].values


def fitted(name: str, seen: Observed, loss: str | None = None, **free: Free) -> jaxepi.Fit:
    unknowns = KNOWN[name] | dict(beta=Free(0.5, 0.001, 25), seeds=Free(5, 0.01, 1000)) | free
    return jaxepi.fit(MODELS[name], unknowns, seeded, seen, start=0, loss=loss)


def seeded(p: object) -> dict[str, object]:
    return dict(S=POPULATION - p.seeds, I=p.seeds)


def totals(name: str, counts: np.ndarray) -> Observed:
    days = np.arange(1, counts.shape[1])
    # With a noise named, a loss is of the totals themselves, as the source has it.
    sums, noise = counts[:, 1:].cumsum(1), jaxepi.Gaussian(1)
    return Observed(sums, days, cumulative=COUNTED[name], noise=noise)


def daily(name: str, counts: np.ndarray) -> Observed:
    days = np.arange(1, counts.shape[1])
    return Observed(counts[:, 1:], days, incidence=COUNTED[name], noise=jaxepi.Poisson())


def cost_of_gamma(counts: np.ndarray) -> pd.DataFrame:
    """The SIR's R0 with gamma known, fitted to the same counts, or from some observed periods."""
    truth, rows = TRUTH["SIR"][0] * INFECTIOUS, {}

    def add(name: str, values: np.ndarray, *limits: np.ndarray) -> None:
        rows[name] = pd.Series(values).quantile([0.25, 0.5, 0.75]).to_dict()
        rows[name]["mse"] = np.nanmean((values - truth) ** 2)
        if limits:
            rows[name]["coverage_95"] = np.mean((limits[0] < truth) & (truth < limits[1]))

    for name, gamma in dict(known={}, fitted=dict(gamma=Free(0.3, 1 / 30, 2))).items():
        add(f"curve, gamma {name}", fitted("SIR", totals("SIR", counts), "pearson", **gamma)["R0"])
    found = jaxepi.estimate_r0(
        counts,
        infectious_period=INFECTIOUS,
        population=POPULATION,
        window=30,
        superspreading=False,
        gradual_decline=False,
    )
    add("calibrated, gamma known", found.value, found.lower, found.upper)
    growth = found.table().xs("growth_rate", level="quantity")[["value", "lower", "upper"]]
    for cases in 10, 30, 100, 1000:
        periods = np.random.default_rng(0).gamma(cases, INFECTIOUS / cases, len(counts))
        add(f"calibrated, gamma from {cases} periods", *(1 + periods * growth.to_numpy().T))
    return pd.DataFrame(rows).T


def branching_loss(name: str, counts: np.ndarray) -> np.ndarray:
    """Minus the largest log likelihood of the `calibrated` method, for exact counts.

    `estimate_r0` does not report it, so this reaches into a private module.
    """
    process = branching.Process(KNOWN[name]["gamma"], KNOWN[name].get("sigma"), 1.0, POPULATION)
    r0, noise = jnp.linspace(0.2, 5, 961), jnp.zeros(())

    def one(series: jax.Array) -> jax.Array:
        first = branching.first_belief(process, r0, noise, jnp.array(True), series[0])
        _, logs = jax.lax.scan(
            lambda belief, count: branching.observe(process, belief, r0, noise, count),
            jax.tree.map(lambda x: jnp.broadcast_to(x, r0.shape), first),
            series[1:],
        )
        return -logs.sum(0).max()

    return np.asarray(jax.lax.map(one, counts))


def criteria(name: str, counts: np.ndarray) -> pd.DataFrame:
    """For each series, lower is better. Both models have as many unknowns, so none is penalised."""
    return pd.DataFrame(
        {
            "chi-square of the totals": fitted(name, totals(name, counts), "pearson").loss,
            "AIC, Poisson about the ODE": fitted(name, daily(name, counts)).loss,
            "AIC, branching process": branching_loss(name, counts),
        }
    )


def main(out: Path, quick: bool) -> None:
    counts = {name: outbreaks(name, 20 if quick else 1000) for name in MODELS}
    table = cost_of_gamma(counts["SIR"])
    print(f"R0 from 30 days of SIR counts\n{table.round(3).to_string()}\n", flush=True)
    table.to_csv(out / "r0_cost_of_gamma.csv")
    right = {}
    for days in (15,) if quick else (15, 30):
        for truth, other in ("SIR", "SEIR"), ("SEIR", "SIR"):
            own, rival = (criteria(name, counts[truth][:, :days]) for name in (truth, other))
            right[truth, days] = (own < rival).mean()
    table = pd.DataFrame(right).rename_axis(columns=["truth", "days"])
    print(f"The share of series for which the right model wins\n{table.round(3).to_string()}")
    table.to_csv(out / "r0_model_choice.csv")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(), help="The folder for the results.")
    parser.add_argument("--quick", action="store_true", help="20 series, and one window.")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    jaxepi.configure()
    # Of a thousand outbreaks some die out or misfit. The tables count them all.
    warnings.simplefilter("ignore", jaxepi.JaxepiWarning)
    main(arguments.out, arguments.quick)
