"""The examples on smallpox, mpox and the least intervention, against SciPy and closed forms."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxepi
from tests.models.test_catalogue import smallpox

pytestmark = pytest.mark.slow
EXAMPLES = Path(__file__).parents[2] / "examples"
RATES = dict(
    alpha=0.0685, gamma=0.116, phi=0.05, chi1=0.06, chi2=0.04, epsilon1=0.975, epsilon2=0.3
)


def run(name, *arguments):
    runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"](*arguments)


def infections(values, times, S, I=0, En=0, V=0):
    """Cumulative infections by SciPy, from the equations written out by hand."""

    def field(t, x):
        p = SimpleNamespace(**RATES | values(t))
        return [*smallpox(p, *x[:-1]), p.R0 * p.gamma * x[0] * x[4] / x[:-1].sum()]

    start = [S, En, 0, 0, I, 0, 0, V, 0]
    return solve_ivp(field, times[[0, -1]], start, t_eval=times, rtol=1e-9, atol=1e-9).y[-1]


def test_kosovos_errors_are_scipys_and_rt_does_better_only_at_infection(tmp_path):
    with pytest.warns(jaxepi.JaxepiWarning, match="total' shows lack of fit"):
        run("smallpox_kosovo", tmp_path, False)
    table = pd.read_csv(tmp_path / "smallpox_kosovo.csv").set_index("counted_at")
    (mean, plain, scaled), onset = table.loc["infection"].itertuples(), table.loc["onset"]
    assert scaled.rmse < plain.rmse < mean.rmse < onset["rmse"].iloc[0] == onset["rmse"].min()

    cases = jaxepi.dataset("smallpox_kosovo_1972")
    rt = jaxepi.estimate_rt(cases, method="cori")

    def values(t):
        number = 2 * np.interp(t, rt.times[rt.reliable], rt.value[rt.reliable])
        on = t >= scaled.control_day
        return dict(R0=number, rho=0.975 * on, theta=0.95 * on)

    curve = 1 + infections(values, cases.times, S=1.1e6, I=scaled.infectives, V=1.1e6)
    assert np.sqrt(np.mean((curve - cases.counts.cumsum()) ** 2)) == pytest.approx(
        scaled.rmse, 1e-4
    )


def test_mpox_follows_weekly_rt_and_not_the_mean(tmp_path, shared_data, monkeypatch):
    monkeypatch.setenv("JAXEPI_DATA", str(shared_data / "upstream"))
    with pytest.warns(jaxepi.JaxepiWarning, match="total' shows lack of fit"):
        run("mpox_brazil", tmp_path, False)
    mean, weekly = pd.read_csv(tmp_path / "mpox_brazil.csv").itertuples()
    totals = pd.read_csv(shared_data / "series" / "mpox_brazil_2022_weekly.csv")["cases"].cumsum()
    values = dict(R0=1.6, rho=0.02, theta=0, chi1=0, chi2=0, epsilon1=0, epsilon2=0)
    curve = 1 + infections(lambda t: values, 7.0 * np.arange(34), S=215e6, I=mean.infectives)
    assert np.sqrt(np.mean((curve - totals) ** 2)) == pytest.approx(mean.rmse, 1e-4)
    assert weekly.rmse < mean.rmse / 10


def outcome(path, quantity):
    return pd.read_csv(path).query("quantity == @quantity").set_index("scenario")["value"]


def test_a_release_is_worse_when_larger_or_answered_later(tmp_path):
    run("smallpox_release", tmp_path, False)
    size, delay = (
        outcome(tmp_path / f"smallpox_release_{x}.csv", "cases") for x in ("size", "delay")
    )
    assert size.is_monotonic_decreasing and delay.is_monotonic_decreasing
    assert size["100 infected"] == pytest.approx(delay["day 25"])


def test_vaccination_and_quarantine_give_scipys_infections(tmp_path):
    run("smallpox_vaccination", tmp_path)
    cases = outcome(tmp_path / "smallpox_vaccination.csv", "cases")
    for name, theta, V in [("30% vaccinated", 0, 900), ("30% quarantined", 0.3, 0)]:
        values = dict(R0=10.8, rho=0, theta=theta)
        expected = infections(lambda t, x=values: x, np.array([0, 150]), S=2999 - V, I=1, V=V)[-1]
        assert cases[name] == pytest.approx(expected, rel=2e-3)  # A few are still latent.


def test_the_least_vaccination_is_the_closed_forms(tmp_path):
    def excess(share):
        S = 99_990 - 100_000 * share
        return 10 + S - 100_000 / 3 * (1 + np.log(3 * S / 100_000)) - 5000

    run("least_intervention", tmp_path, False)
    peaks = outcome(tmp_path / "least_intervention.csv", "peak")
    assert peaks.index[1] == f"{brentq(excess, 0, 0.6):.2%} vaccinated"
    assert peaks.iloc[1:].between(4980, 5000.01).all()  # Whole days fall just beside the peak.
