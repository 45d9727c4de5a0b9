"""What priors, missing data and the wrong model do to estimates from a simulated outbreak.

These are the experiments of the dissertation "Modelos SEIR com taxa de remoção não homogênea"
(Unicamp, 2011), with an Ebola-like disease whose removal rate is constant or doubles on day 130.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from numpyro.distributions import DiscreteUniform, Gamma

import jaxepi

DAYS, CONTROL, INITIAL = 200, 130, dict(S=5_363_499, E=1)
REMOVAL = dict(constant=1 / 7.2, changing=jaxepi.Steps([130], [1 / 7.2, 2 / 7.2]))
TYPICAL_SIZE = dict(constant=72, changing=121)
PRIORS = {  # Shapes and rates for beta, q, sigma, gamma, and gamma after a change.
    "vague": [(2, 10), (2, 10), (2, 12), (2, 14), (4, 14)],
    "informative": [(20, 100), (2, 10), (20, 120), (20, 140), (4, 14)],
    "off-center": [(20, 40)] * 5,
}
NAMES = {"beta.value": "beta", "beta.rate": "q", "gamma.times[0]": "s1"}
NAMES |= {"gamma.values[0]": "gamma1", "gamma.values[1]": "gamma2"}


def typical_outbreak(kind: str, runs: int) -> dict[str, np.ndarray]:
    """Print the distribution of the final size, and give the daily events of one outbreak."""
    truth = dict(beta=jaxepi.Decay(0.2, 0.2, CONTROL), sigma=1 / 6.1, gamma=REMOVAL[kind])
    given = dict(method=jaxepi.ChainBinomial(step=1), replicates=runs, start=0)
    ends = jaxepi.simulate(jaxepi.seir(), truth, INITIAL, times=[DAYS], **given)
    sizes = np.asarray(INITIAL["S"] + 1 - ends["S"][:, 0])
    print(
        f"{kind}: {np.mean(sizes < 10):.0%} of {runs:,} outbreaks stop under 10 cases; the rest "
        f"have quartiles {np.quantile(sizes[sizes >= 10], [0.25, 0.5, 0.75])}"
    )
    daily = jaxepi.simulate(
        jaxepi.seir(), truth, INITIAL, days=DAYS, **given | dict(replicates=3000)
    )
    over = np.asarray(daily["E"][:, -1] + daily["I"][:, -1] == 0)
    chosen = np.argmin(np.where(over, np.abs(daily["R"][:, -1] - TYPICAL_SIZE[kind]), np.inf))
    # A trajectory's incidence at time t + 1 is what happened on day t.
    return {name: np.asarray(x[chosen, 1:], int) for name, x in daily.incidence.items()}


def records(outbreak: dict[str, np.ndarray]) -> dict[str, dict[str, object]]:
    random = np.random.default_rng(0)
    return {
        "complete": outbreak,
        "infections unseen": {name: outbreak[name] for name in ("onset", "recovery")},
        "dates lost too": dict(
            onset=jaxepi.Events(random.binomial(outbreak["onset"], 0.92)),
            recovery=jaxepi.Events(random.binomial(outbreak["recovery"], 0.75)),
        ),
    }


def fit(kind: str, priors: str, events: dict[str, object], size: int) -> jaxepi.Reconstruction:
    beta, q, sigma, gamma, later = (Gamma(*pair) for pair in PRIORS[priors])
    if kind == "changing":
        gamma = jaxepi.Steps([DiscreteUniform(1, DAYS - 1)], [gamma, later])
    parameters = dict(beta=jaxepi.Decay(beta, q, CONTROL), sigma=sigma, gamma=gamma)
    return jaxepi.reconstruct(
        jaxepi.seir(), parameters, INITIAL, events, final_size=size, chains=2, warmup=500
    )


def main(out: Path, quick: bool) -> None:
    tables = {}
    for kind, other in [("constant", "changing"), ("changing", "constant")][: 1 if quick else 2]:
        outbreak = typical_outbreak(kind, 3000 if quick else 100_000)
        size, known = int(outbreak["recovery"].sum()), records(outbreak)
        trials = [(kind, priors, record) for record in known for priors in PRIORS]
        for model, priors, record in (
            trials[:3] if quick else [*trials, (other, "vague", "complete")]
        ):
            found = fit(model, priors, known[record], size)
            table = found.table().rename(NAMES)
            tables[f"{kind}, {size} cases", model, record, priors] = table
            means = (f"{name} {row.value:.3f} ({row.sd:.3f})" for name, row in table.iterrows())
            dic = f"; DIC {found.dic()['value']:.1f}" if record == "complete" else ""
            print(
                f"  {model} model, {record}, {priors} priors: {', '.join(means)}{dic}", flush=True
            )
    pd.concat(tables, names=["truth", "model", "record", "priors"]).to_csv(
        out / "ebola_experiments.csv"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(), help="The folder for the results.")
    parser.add_argument("--quick", action="store_true", help="Only the priors, on complete data.")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    jaxepi.configure()
    main(arguments.out, arguments.quick)
