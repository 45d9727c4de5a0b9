"""Does vaccinating 60% of Brazil contain mpox, as Santos (2023) concludes?

The rates are those of `mpox_brazil.py`, with R0 = 1.6 and 35 first infectives. The vaccinated are
either all immune, as in the source's scenarios, or each immune with the chance `efficacy`.
"""

import argparse
from pathlib import Path

import pandas as pd
from mpox_brazil import CASES, FIXED, MODEL, PLACES

import jaxepi

(POPULATION, R0), INFECTIVES = PLACES["brazil"], 35


def vaccinated(immune: float) -> dict[str, float]:
    return dict(S=(1 - immune) * POPULATION - INFECTIVES, I=INFECTIVES, V=immune * POPULATION)


def main(out: Path) -> None:
    rates = FIXED | dict(R0=R0)
    shares = {"nobody": 0, "30%": 0.3, "60%": 0.6, "60%, efficacy 0.8": 0.48}
    shares["60%, efficacy 0.5"] = 0.3
    scenarios = {name: vaccinated(share) for name, share in shares.items() if share}
    comparison = jaxepi.compare(
        MODEL, rates, vaccinated(0), scenarios, baseline="nobody", days=3650, incidence=CASES
    )
    numbers = {name: float(jaxepi.r0(MODEL, rates, vaccinated(x))) for name, x in shares.items()}
    table = pd.DataFrame(dict(R=numbers, cases_in_ten_years=comparison["cases"]))
    threshold = float(jaxepi.analysis.herd_immunity_threshold(MODEL, rates, vaccinated(0)))
    print(table.to_string(float_format="{:,.2f}".format))
    print(f"R is below 1 once {threshold:.1%} are immune.")
    print(f"So 60% is enough if the vaccine's efficacy is above {threshold / 0.6:.0%}.")
    table.to_csv(out / "mpox_vaccination.csv")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("."), help="The folder to write to.")
    parser.add_argument("--quick", action="store_true", help="The same run: it is short.")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    jaxepi.configure()
    main(options.out)
