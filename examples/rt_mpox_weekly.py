"""Mpox in Brazil, 2022: Rt from weekly counts, with a serial interval that is itself uncertain.

Madewell et al. (2023, Emerging Infectious Diseases 29:818) give a mean serial interval of 8.5 days
(95% interval 7.3 to 9.9). The sd of 5 ± 1 days is an assumption. The counts are downloaded on
first use. They are dated by report, so one-week windows jump with each backlog, by more than their
intervals allow; three-week windows are steadier.
"""

import argparse
from pathlib import Path

import jaxepi


def main(out: Path) -> None:
    cases = jaxepi.dataset("mpox_brazil_2022_weekly")
    # The interval is in days even though the rows are weeks. A window counts rows.
    interval = jaxepi.SerialInterval(mean=8.5, sd=5, mean_error=(9.9 - 7.3) / 3.92, sd_error=1)
    # EpiEstim's Poisson intervals are too narrow for these counts, and warn of it.
    ways = {f"{n}-week windows": dict(window=n, overdispersion=False) for n in (1, 3)}
    for name, options in (dict(renewal={}) | ways).items():
        rt = jaxepi.estimate_rt(cases, interval, **options)
        stem = "rt_mpox_" + name.removesuffix(" windows").replace("-", "_")
        rt.save(out / f"{stem}.csv")
        rt.plot().savefig(out / f"{stem}.png", dpi=130)
        table = rt.table()
        first = table[table["upper"] < 1].iloc[0]
        print(
            f"{name}: clearly below 1 first in the week of {first['date']:%Y-%m-%d}, "
            f"at {first['value']:.2f} ({first['lower']:.2f} to {first['upper']:.2f})"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(), help="The folder for the results.")
    parser.add_argument("--quick", action="store_true", help="No effect: this is quick anyway.")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    main(arguments.out)
