"""Germany's cases and deaths in 2020, with drifting transmission, delays and weekdays.

    python examples/covid_germany.py germany.csv

The file has the columns date, cum_cases and cum_deaths, as from JHU CSSE (Dong, Du & Gardner 2020).
The periods, the delay of cases and the share of infections that is reported are assumed.
"""

import argparse
from pathlib import Path
from typing import Any

from numpyro.distributions import HalfNormal, LogNormal

import jaxepi
from jaxepi import Delay, NegativeBinomial, Observed, RandomWalk


def main(file: Path, out: Path, quick: bool) -> None:
    def reports(name: str, **how: Any) -> Observed:
        counts = jaxepi.read(file, column=f"cum_{name}").incidence()
        counts = counts.between("2020-03-01", "2020-05-31" if quick else "2020-12-31")
        noise = NegativeBinomial(LogNormal(2.5, 1))
        return Observed(counts, incidence="infection", noise=noise, weekday=True, name=name, **how)

    cases = reports("cases", delay=Delay(9, 4), reporting=0.3)
    fatality = RandomWalk(LogNormal(-5, 0.7), HalfNormal(0.5), every=28)
    deaths = reports("deaths", delay=Delay(LogNormal(3.2, 0.2), 10), reporting=fatality)
    beta = RandomWalk(LogNormal(-0.2, 0.2), HalfNormal(0.3))
    priors = dict(beta=beta, sigma=1 / 3, gamma=1 / 4, seed=LogNormal(4, 1.5))
    inputs = jaxepi.seir(), priors, lambda p: dict(S=83_783_945, E=p.seed, I=p.seed)
    length = dict(chains=2, warmup=100, draws=100) if quick else {}
    posterior = jaxepi.sample(*inputs, [cases, deaths], start="2020-02-20", **length)
    print(posterior)
    posterior.plot(ahead=28, log=True).savefig(out / "fit.png")
    posterior.plot("residuals").savefig(out / "residuals.png")
    posterior.rt(ahead=28).plot().savefig(out / "rt.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--out", type=Path, default=Path("results/covid_germany"))
    parser.add_argument("--quick", action="store_true", help="spring only, and short chains")
    (arguments := parser.parse_args()).out.mkdir(parents=True, exist_ok=True)
    jaxepi.configure()
    main(**vars(arguments))
