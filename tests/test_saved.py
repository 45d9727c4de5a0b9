"""Results that earlier releases saved must open whole. Never change the files in saved/.

For a new format or a new kind of result, `python tests/test_saved.py` adds the missing files.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxepi
from jaxepi.results.base import FORMAT, Saveable

SAVED = Path(__file__).parent / "saved"


@pytest.mark.parametrize(
    "path", sorted(SAVED.glob("*/*.nc")), ids=lambda p: f"{p.parent.name}/{p.stem}"
)
def test_a_saved_result_opens_with_its_table_and_plot(path, tmp_path):
    result = jaxepi.load(path)
    assert type(result).__name__ == path.stem and repr(result) and result.plot().axes
    result.save(tmp_path / "table.csv")
    then, now = pd.read_csv(path.with_suffix(".csv")), pd.read_csv(tmp_path / "table.csv")
    if path.stem == "Reconstruction":  # That file's R0 is the ratio of the rates.
        then = then.replace("R0", "R0_of_rates")
    pd.testing.assert_frame_equal(now[then.columns], then, rtol=1e-9)
    result.save(tmp_path / "again.nc")
    assert jaxepi.load(tmp_path / "again.nc").to_xarray().identical(result.to_xarray())


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        *("/Fit", "/Posterior", "/Filtered", "/Reconstruction"),
        *(
            f"{variant}/{kind}"
            for variant in ("_hierarchies", "_particles")
            for kind in ("Fit", "Posterior")
        ),
    ],
)
def test_a_saved_result_forecasts_once_it_has_its_problem(name):
    from numpyro.distributions import Gamma, LogNormal

    counts, sir, initial = [3, 5, 6, 11, 15, 22], jaxepi.sir(), dict(S=990, I=10)
    beta = jaxepi.Free(1) if "Fit" in name else 0.9 if "Filtered" in name else Gamma(2, 2)
    seen, how = jaxepi.Observed(counts[2:], prevalence="I", noise=jaxepi.Poisson()), {}
    if "Filtered" in name or "Reconstruction" in name:
        how = dict(start=-1, method=jaxepi.ChainBinomial(step=1))
    if "Reconstruction" in name:
        seen = jaxepi.Observed(counts[:5], incidence="recovery")
    if "particles" in name:
        seen = jaxepi.Observed([11, 15, 30], [1, 2, 4], prevalence="I", noise=jaxepi.Poisson())
        how = dict(start=0, method=jaxepi.ChainBinomial(step=1))
    if "hierarchies" in name:
        dates, rows = pd.date_range("2020-03-02", periods=6), [counts, [2, 2, 5, 4, 9, np.nan]]
        cases, first = jaxepi.Cases(rows, dates, groups=["a", "b"]), jaxepi.Pooled(LogNormal(), 0.3)
        cases, first = (cases["a"], jaxepi.Free(0.5)) if "Fit" in name else (cases, first)
        seen = jaxepi.Observed(
            cases, incidence="infection", delay=[0.6, 0.4], noise=jaxepi.Poisson()
        )
        beta, initial, how = (
            jaxepi.RandomWalk(first, 0.1, every=3),
            dict(S=990, I=5),
            dict(start="2020-03-01"),
        )
    problem = jaxepi.ModelProblem(sir, dict(beta=beta, gamma=0.3), initial, seen, **how)
    result = jaxepi.load(SAVED / f"format_1{name}.nc", problem=problem)
    assert 5 < np.median(result.forecast(1).draws) < 100


def test_a_filter_of_the_daily_chain_refuses_a_problem_in_continuous_time():
    seen = jaxepi.Observed([6, 11, 15, 22], prevalence="I", noise=jaxepi.Poisson())
    arguments = jaxepi.sir(), dict(beta=0.9, gamma=0.3), dict(S=990, I=10), seen
    problem = jaxepi.ModelProblem(*arguments, start=-1, method="binomial")
    with pytest.raises(jaxepi.InputError, match="differ in method"):
        jaxepi.load(SAVED / "format_1/Filtered.nc", problem=problem)


def test_saved_runs_keep_the_times_of_their_switches():
    run = jaxepi.load(SAVED / "format_1_triggers/Trajectory.nc")
    assert run.switches["beta"] == pytest.approx([2.41157, 3.80932], abs=1e-5)


def test_every_kind_of_result_has_a_file_in_the_present_format():
    kinds = [getattr(jaxepi, name) for name in jaxepi.__all__]
    names = {k.__name__ for k in kinds if isinstance(k, type) and issubclass(k, Saveable)}
    assert names == {path.stem for path in (SAVED / f"format_{FORMAT}").glob("*.nc")}


def small_results():
    from numpyro.distributions import Gamma

    sir, rates, initial = jaxepi.sir(), dict(beta=0.9, gamma=0.3), dict(S=990, I=10)
    counts = [3, 5, 6, 11, 15, 22, 30, 41, 60, 77, 99, 120]
    cases = jaxepi.Cases(counts, pd.date_range("2020-03-01", periods=12))
    observed = jaxepi.Observed(counts[2:6], prevalence="I", noise=jaxepi.Poisson())
    unknown, brief = rates | dict(beta=Gamma(2, 2)), dict(chains=2, draws=20, warmup=100)
    options = dict(days=4, method="binomial", replicates=3, start="2020-03-01")
    growth = dict(method="growth", infectious_period=3, resamples=20)
    yield cases
    yield (runs := jaxepi.simulate(sir, rates, initial, **options))
    yield runs.summarize()
    yield jaxepi.analyze(sir, rates, initial)
    yield jaxepi.compare(sir, rates, initial, dict(half=dict(beta=0.45)), days=4)
    yield (fitted := jaxepi.fit(sir, rates | dict(beta=jaxepi.Free(1)), initial, observed))
    yield fitted.profile("beta")
    yield jaxepi.sample(sir, unknown, initial, observed, **brief)
    yield jaxepi.reconstruct(sir, unknown, initial, dict(recovery=counts[:5]), **brief)
    yield jaxepi.estimate_r0(cases, **growth)
    yield jaxepi.study(sir, rates, initial, dict(growth=growth), days=12, replicates=5)
    yield jaxepi.estimate_rt(cases, [0, 0.5, 0.5], method="cori")
    yield jaxepi.particle_filter(
        sir, rates, initial, observed, start=-1, particles=50, filters=2, paths=4
    )
    yield jaxepi.forecast(cases, 2)
    rows = [(date, delay, count // 3) for date, count in enumerate(counts) for delay in range(3)]
    yield jaxepi.nowcast(pd.DataFrame(rows, columns=["reference_date", "delay", "count"]), as_of=11)
    yield jaxepi.Delay.from_dates(np.arange(24) // 2, np.arange(24) // 2 + [1, 2, 2, 3, 5, 2] * 4)
    yield jaxepi.Draws(dict(rate=np.random.default_rng(0).normal(size=(2, 20, 2))))


def small_hierarchies():
    from numpyro.distributions import LogNormal

    counts = [[3, 5, 6, 11, 15, 22], [2, 2, 5, 4, 9, np.nan]]
    cases = jaxepi.Cases(counts, pd.date_range("2020-03-02", periods=6), groups=["a", "b"])
    how = dict(incidence="infection", delay=[0.6, 0.4], noise=jaxepi.Poisson())

    def inputs(first, cases):
        rates = dict(beta=jaxepi.RandomWalk(first, 0.1, every=3), gamma=0.3)
        return jaxepi.sir(), rates, dict(S=990, I=5), jaxepi.Observed(cases, **how)

    yield (found := jaxepi.fit(*inputs(jaxepi.Free(0.5), cases["a"]), start="2020-03-01"))
    yield found.rt(ahead=2)
    brief = dict(start="2020-03-01", sampler="laplace", chains=2, draws=20)
    yield jaxepi.sample(*inputs(jaxepi.Pooled(LogNormal(), 0.3), cases), **brief)


def small_random_epidemics():
    from numpyro.distributions import Gamma

    seen = jaxepi.Observed([11, 15, 30], [1, 2, 4], prevalence="I", noise=jaxepi.Poisson())
    sir, initial = jaxepi.sir(), dict(S=990, I=10)
    how = dict(start=0, method=jaxepi.ChainBinomial(step=1), particles=100)
    yield jaxepi.fit(sir, dict(beta=jaxepi.Free(1), gamma=0.3), initial, seen, **how)
    how |= dict(chains=2, draws=20, warmup=50)
    yield jaxepi.sample(sir, dict(beta=Gamma(2, 2), gamma=0.3), initial, seen, **how)


def small_rts():
    counts = [3, 5, 6, 11, 15, 22, 30, 41, 60, 77, 99, 120]
    yield jaxepi.estimate_rt(counts, [0, 0.5, 0.5], method="renewal", delay=[0.5, 0.5])


def small_triggers():
    beta = jaxepi.Triggered(0.9, 0.1, on=lambda t, x, p: x.I - 40, off=lambda t, x, p: 30 - x.I)
    yield jaxepi.simulate(jaxepi.sir(), dict(beta=beta, gamma=0.3), dict(S=990, I=10), days=4)


def shed(t, x, p):
    return 2 * x.I


def assayed(mean, p):
    from numpyro.distributions import Normal

    return Normal(mean, 20)


def table_problem():
    model = jaxepi.stratify(jaxepi.sir(), dict(age=["0-4", "5-9", "10+"]), contacts=None)
    table = pd.DataFrame({"0-9": [9, 19, np.nan, 44], "10+": [2, 5, 8, 11]}, range(1, 5))
    how = dict(by="age", reporting=jaxepi.Free([0.5, 0.5]), noise=jaxepi.Poisson())
    seen = [
        jaxepi.Observed(table, incidence="infection", **how),
        jaxepi.Observed([0, 170, 310], [1, 2, 3], prevalence=shed, noise=assayed, below=120),
    ]
    rates, initial = dict(beta=jaxepi.Free(1), gamma=0.3), dict(S=[990] * 3, I=[10] * 3)
    return jaxepi.ModelProblem(model, rates, initial, seen, start=0)


def small_tables():
    yield jaxepi.fit(table_problem())


@pytest.mark.slow
def test_a_saved_fit_to_a_table_forecasts_a_band():
    fitted = jaxepi.load(SAVED / "format_1_tables/Fit.nc", problem=table_problem())
    assert 5 < np.median(fitted.forecast(1, series="infection 10+").draws) < 50


VARIANTS = {
    "_tables": small_tables,
    "_triggers": small_triggers,
    "_renewal": small_rts,
    "": small_results,
    "_hierarchies": small_hierarchies,
    "_particles": small_random_epidemics,
}

if __name__ == "__main__":
    jaxepi.configure()
    warnings.simplefilter("ignore", jaxepi.JaxepiWarning)
    for variant, results in VARIANTS.items():
        (folder := SAVED / f"format_{FORMAT}{variant}").mkdir(exist_ok=True)
        for result in results():
            for suffix in (".nc", ".csv"):
                if not (path := folder / f"{type(result).__name__}{suffix}").exists():
                    result.save(path)
