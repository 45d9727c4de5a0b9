"""How often the calibrated method's intervals hold the true R0, in settings that differ widely."""

import argparse
from pathlib import Path

import pandas as pd

import jaxepi

# R0, R after the intervention, its day, latent and infectious days, seeds, people, reporting noise.
SETTINGS = {
    "SIR": (0.4865 * 4.1, 0.17 * 4.1, 30, None, 4.1, 5, 550_000, 0),
    "SEIR": (0.67 * 4.1, 0.13 * 4.1, 30, 1.9, 4.1, 11, 550_000, 0),
    "slow SIR": (1.35, 0.85, 44, None, 2.5, 40, 80_000, 0),
    "long SEIR": (5.0, 1.2, 36, 5.0, 8.0, 4, 3_000_000, 0),
    "noisy SEIR": (0.67 * 4.1, 0.13 * 4.1, 30, 1.9, 4.1, 11, 550_000, 0.1),
}


def measure(setting: str, replicates: int, seed: int = 0, **options: bool) -> jaxepi.Study:
    before, after, day, latent, infectious, seeds, people, noise = SETTINGS[setting]
    beta = jaxepi.Steps([day], [before / infectious, after / infectious])
    rates = dict(beta=beta, gamma=1 / infectious) | (dict(sigma=1 / latent) if latent else {})
    periods = dict(latent_period=latent, infectious_period=infectious) | options
    return jaxepi.study(
        jaxepi.seir() if latent else jaxepi.sir(),
        rates,
        dict(S=people - seeds, I=seeds),
        {"own": periods, "15": dict(periods, window=15), "30": dict(periods, window=30)},
        days=60,
        replicates=replicates,
        overdispersion=noise,
        key=seed,
    )


def main(out: Path, settings: list[str], replicates: int, **options: bool) -> None:
    tables = {}
    for setting in settings:
        found = measure(setting, replicates, **options)
        tables[setting] = found.table()
        print(f"{setting}: {found}\n", flush=True)
    pd.concat(tables, names=["setting", "window"]).to_csv(out / "r0_coverage.csv")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(), help="The folder for the results.")
    parser.add_argument("--quick", action="store_true", help="One setting, and 30 series.")
    parser.add_argument("--plain", action="store_true", help="Rule out what is not simulated.")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    jaxepi.configure()
    settings, replicates = (["SEIR"], 30) if arguments.quick else (list(SETTINGS), 2000)
    plain = dict(superspreading=False, gradual_decline=False) if arguments.plain else {}
    main(arguments.out, settings, replicates, **plain)
