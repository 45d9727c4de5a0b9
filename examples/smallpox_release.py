"""A deliberate release of smallpox, by the number first infected and by the delay in responding.

After Santos (2023). The population and the rates are those of the Kosovo example, with half immune.
The response, if any, is ring vaccination of 90% of contacts, and no more. Nothing is fitted.
"""

import argparse
from pathlib import Path

import jaxepi

PARAMETERS = dict(R0=10.8, alpha=0.0685, gamma=0.116, phi=0.05, theta=0.0)
PARAMETERS |= dict(chi1=0.06, chi2=0.04, epsilon1=0.975, epsilon2=0.3)
CASES = ["onset", "isolation", "traced_onset"]


def released(count: int) -> dict[str, float]:
    return dict(S=1_100_000 - count, En=count, V=1_100_000)


def response(delay: float) -> dict[str, jaxepi.Steps]:
    return dict(rho=jaxepi.Steps([delay], [0, 0.9]))


def main(out: Path, quick: bool) -> None:
    days = 150 if quick else 365
    by_size = {f"{count} infected": released(count) for count in (100, 10, 1)}
    by_delay = {f"day {delay}": response(delay) for delay in (35, 25, 15)}
    studies = dict(
        unchecked=("By the number first infected, with no response", 1000, days, by_size),
        size=("By the number first infected, with a response on day 25", 1000, 25, by_size),
        delay=("By the day of the response, with 100 first infected", 100, 45, by_delay),
    )
    for name, (title, count, delay, scenarios) in studies.items():
        comparison = jaxepi.compare(
            jaxepi.smallpox(),
            PARAMETERS | response(delay),
            released(count),
            scenarios,
            baseline=f"{count} infected" if scenarios is by_size else f"day {delay}",
            days=days,
            incidence=CASES,
        )
        print(f"{title}\n{comparison}\n")
        comparison.save(out / f"smallpox_release_{name}.csv")
        figure = comparison.plot()
        figure.suptitle(title)
        figure.savefig(out / f"smallpox_release_{name}.png", dpi=130)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("."), help="The folder to write to.")
    parser.add_argument("--quick", action="store_true", help="Follow 150 days, not 365.")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    jaxepi.configure()
    main(options.out, options.quick)
