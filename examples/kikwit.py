"""Ebola in Kikwit, 1995: rates and infections from partly dated onsets and deaths.

Of 316 cases, 292 onsets and 236 deaths have a date, and no infection has. Transmission decays once
control begins on 9 May. The data are downloaded on first use.
"""

import argparse
from pathlib import Path

from numpyro.distributions import DiscreteUniform, Gamma

import jaxepi

CONTROL = 129  # 1995-05-09, in days after the first case was infected.


def reconstruct(gamma: object, **options: object) -> jaxepi.Reconstruction:
    onsets, deaths = (jaxepi.dataset("ebola_kikwit_1995", column=c) for c in ("onsets", "deaths"))
    return jaxepi.reconstruct(
        jaxepi.seir(),
        dict(
            beta=jaxepi.Decay(Gamma(2, 10), Gamma(2, 10), CONTROL), sigma=Gamma(2, 12), gamma=gamma
        ),
        dict(S=onsets.population - 1, E=1),
        dict(
            onset=jaxepi.Events(onsets, missing="lower-bound"),
            recovery=jaxepi.Events(deaths, missing="lower-bound"),
        ),
        start="1994-12-31",
        final_size=316,
        **options,
    )


def main(out: Path, quick: bool) -> None:
    found = reconstruct(Gamma(2, 14), draws=500 if quick else 1000)
    found.save(out / "kikwit.nc")
    print(found)
    print("R(t) is below 1 from", found.below_one()["value"].astype("datetime64[D]"))
    for kind in (
        ("events",)
        if quick
        else ("events", "rt", "predictive", "marginals", "traces", "autocorrelation")
    ):
        found.plot(kind).savefig(out / f"kikwit_{kind}.png", dpi=130)
    if quick:
        return
    print("\nThe final size, had control begun two weeks earlier, on the day, or two weeks later:")
    print(found.what_if(["1995-04-25", "1995-05-09", "1995-05-23"]).round())

    print("\nWith one change in the removal rate:")
    print(reconstruct(jaxepi.Steps([DiscreteUniform(1, 197)], [Gamma(2, 14), Gamma(4, 14)])))

    days = [DiscreteUniform(1, 197), DiscreteUniform(1, 197)]
    steps = jaxepi.Steps(days, [Gamma(2, 14), Gamma(4, 14), Gamma(4, 14)])
    chosen = reconstruct(steps, change_points="auto")
    print("\nHow often did the removal rate change?")
    print(chosen.change_points().to_string())
    print(chosen)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(), help="The folder for the results.")
    parser.add_argument("--quick", action="store_true", help="One model, with fewer draws.")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    jaxepi.configure()
    main(arguments.out, arguments.quick)
