"""Measles as a random epidemic: Consett in 1948, and four English towns from 1950 to 1963.

python examples/measles.py FOLDER [--out results] [--quick]

The towns' model and estimates are those of He, Ionides & King (2010). Consett's are from King &
Ionides' course on simulation-based inference. FOLDER holds:

- consett_1948.csv: week, cases.
- cases.csv: town, date, cases; weekly from 1950-01-06.
- covariates.csv: town, time (in years), pop, birthrate (births a year, four years earlier).
- he2010_estimates.csv: town, and a column for each parameter of the paper, with rates per year.
"""

import argparse
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import ndtr

import jaxepi
from jaxepi import Flow, Free, Observed

YEAR, CONSETT = 365.25, 38_000
DAILY = jaxepi.ChainBinomial(step=1)
TERMS = ((7, 100), (115, 199), (252, 300), (308, 356))
PUBLISHED = ("R0", "amplitude", "alpha", "iota", "cohort", "sigma", "gamma", "mu")
NEW_YEAR = 2  # Days from the start, 1949-12-30.

sir = jaxepi.Model(
    dict(
        infection=Flow("S", "I", lambda t, x, p: p.Beta / 7 * x.I / CONSETT, new_infection=True),
        recovery=Flow("I", "R", lambda t, x, p: p.mu_IR / 7),
    ),
    parameters=["Beta", "mu_IR"],
    name="SIR",
)


def consett(folder: Path, **parameters: Any) -> tuple[Any, ...]:
    """The first four arguments of a filter or a fit. Rates are per week."""
    weeks = pd.read_csv(folder / "consett_1948.csv")[:42]
    noise = jaxepi.NegativeBinomial(10)
    seen = Observed(
        weeks["cases"].values,
        7 * weeks["week"].values,
        incidence="recovery",
        reporting="rho",
        noise=noise,
    )

    def initial(p: Any) -> dict[str, Any]:
        return dict(S=p.eta * CONSETT, I=1, R=(1 - p.eta) * CONSETT)

    return sir, parameters, initial, seen


def school_calendar(days: int) -> dict[str, jaxepi.Steps]:
    """Whether it is term, and whether it is the day on which children first go to school."""
    day = (np.arange(days) - NEW_YEAR) % YEAR
    term = np.any([(first <= day) & (day <= last) for first, last in TERMS], axis=0)

    def steps(marks: np.ndarray) -> jaxepi.Steps:
        changes = np.flatnonzero(np.diff(marks)) + 1
        return jaxepi.Steps(changes, 1.0 * marks[[0, *changes]])

    return dict(term=steps(term), entry=steps(abs(day - 251 / 365 * YEAR) < 0.5))


def transmission(p: Any) -> Any:
    """Per day."""
    season = 1 + p.amplitude * (p.term * 0.2411 / 0.7589 - (1 - p.term))
    return p.R0 * season * -jnp.expm1(-(p.gamma + p.mu) / YEAR)


def births(t: Any, x: Any, p: Any) -> Any:
    return p.birthrate * ((1 - p.cohort) / YEAR + p.cohort * p.entry)


def infection(t: Any, x: Any, p: Any) -> Any:
    mixing = jnp.exp(p.alpha * jnp.log(x.I + p.iota))  # On a CPU, `**` costs twice as much.
    return transmission(p) * mixing / p.pop


seir = jaxepi.Model(
    dict(
        birth=Flow(None, "S", births),
        infection=Flow("S", "E", infection, new_infection=True, noise="noise"),
        onset=Flow("E", "I", lambda t, x, p: p.sigma / YEAR),
        recovery=Flow("I", None, lambda t, x, p: p.gamma / YEAR),
    )
    | {f"death_{name}": Flow(name, None, lambda t, x, p: p.mu / YEAR) for name in "SEI"},
    parameters=(*PUBLISHED, "noise", "pop", "birthrate", "term", "entry"),
    name="He 2010",
)


class RoundedNormal(jaxepi.Noise):
    """Binomial reporting with a share `rho`, and overdispersion `psi`."""

    rho: Any
    psi: Any
    discrete = True

    def sd(self, mean: Any) -> Any:
        return jnp.sqrt(mean * (1 - self.rho + self.psi**2 * mean)) + 1e-18

    def log_prob(self, seen: Any, mean: Any) -> Any:
        below, above = (ndtr((seen + half - mean) / self.sd(mean)) for half in (-0.5, 0.5))
        return jnp.log(above - jnp.where(seen > 0, below, 0) + 1e-18)

    def sample(self, key: Any, mean: Any) -> Any:
        return jnp.maximum(mean + self.sd(mean) * jax.random.normal(key, mean.shape), 0).round()


def town(folder: Path, name: str) -> tuple[Any, ...]:
    """The first four arguments of a filter, at the published estimates. Day 0 is 1949-12-30."""
    cases, covariates, published = (
        pd.read_csv(folder / f"{file}.csv", index_col="town").loc[name]
        for file in ("cases", "covariates", "he2010_estimates")
    )
    days = (covariates["time"].values - 1950) * YEAR + NEW_YEAR
    known = {x: jaxepi.Interpolated(days, covariates[x].values) for x in ("pop", "birthrate")}
    known["noise"] = published["sigmaSE"] * YEAR**0.5
    parameters = known | school_calendar(16 * 365)
    parameters |= {name: published[name] for name in PUBLISHED}
    shares = published[["S_0", "E_0", "I_0", "R_0"]].values
    people = np.round(np.interp(0, days, covariates["pop"]) * shares / shares.sum())
    seen = Observed(
        cases["cases"].values,
        7 * np.arange(1, len(cases) + 1),
        incidence="recovery",
        reporting=published["rho"],
        noise=RoundedNormal(published["rho"], published["psi"]),
    )
    return seir, parameters, dict(zip("SEI", people[:3], strict=True)), seen


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--quick", action="store_true", help="Halesworth only, and a short fit.")
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    jaxepi.configure()

    free = dict(Beta=Free(20, 1, 80), mu_IR=2, rho=Free(0.5, 0, 1), eta=Free(0.1, 0, 1))
    inputs, effort = consett(given.folder, **free), dict(max_steps=10) if given.quick else {}
    print(found := jaxepi.fit(*inputs, start=0, method=DAILY, **effort))
    found.plot(ahead=28).savefig(given.out / "consett.png")

    for name in ("Halesworth", "Hastings", "Liverpool", "London")[: 1 if given.quick else None]:
        filtered = jaxepi.particle_filter(
            *town(given.folder, name), start=0, method=DAILY, particles=5000
        )
        print(f"\n{name}\n{filtered}")
        filtered.plot().savefig(given.out / f"{name.lower()}.png")


if __name__ == "__main__":
    main()
