"""Weekly cases in Brazil's 27 states in 2020: a walk for each, from pooled starts.

    python examples/covid_brazil_pooled.py states.csv populations.csv

The files are those of rt_brazil_states.py. The periods, the delay and the share of infections that
is reported are assumed.
"""

import argparse
from pathlib import Path

import pandas as pd
from numpyro.distributions import HalfNormal, LogNormal

import jaxepi
from jaxepi import Delay, NegativeBinomial, Observed, Pooled, RandomWalk


def main(counts: Path, populations: Path, out: Path, quick: bool) -> None:
    totals = pd.read_csv(counts, parse_dates=["date"])
    totals = totals.pivot(index="date", columns="state", values="cum_cases").iloc[
        :, : 4 if quick else None
    ]
    weekly = totals["2020-03-21":"2020-10-31":7].diff()[1:]
    cases = jaxepi.Cases(weekly.where(weekly >= 0).T.values, weekly.index, groups=list(weekly))
    noise = NegativeBinomial(LogNormal(3, 1))
    seen = Observed(cases, incidence="infection", delay=Delay(9, 4), reporting=0.15, noise=noise)
    priors = dict(
        beta=RandomWalk(Pooled(LogNormal(-0.7, 0.3), HalfNormal(0.3)), HalfNormal(0.3), every=14),
        seed=Pooled(LogNormal(-10, 1.5), HalfNormal(1)),
        people=pd.read_csv(populations, index_col="code")["population"],
        sigma=1 / 3,
        gamma=1 / 4,
    )
    inputs = jaxepi.seir(), priors, lambda p: dict(S=p.people, E=p.seed * p.people), seen
    length = dict(chains=2, warmup=100, draws=100) if quick else {}
    posterior = jaxepi.sample(*inputs, start="2020-03-14", **length)
    print(posterior)
    posterior.plot(log=True).savefig(out / "fit.png")
    posterior.rt().plot().savefig(out / "rt.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("counts", type=Path)
    parser.add_argument("populations", type=Path)
    parser.add_argument("--out", type=Path, default=Path("results/covid_brazil_pooled"))
    parser.add_argument("--quick", action="store_true", help="four states, and short chains")
    (arguments := parser.parse_args()).out.mkdir(parents=True, exist_ok=True)
    jaxepi.configure()
    main(**vars(arguments))
