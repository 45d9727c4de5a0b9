import jax
import numpy as np
import pytest
from numpyro.distributions import LogNormal

import jaxepi
from jaxepi import Derived, Free, InputError, PerReplicate, Seasonal, Steps, simulate, with_r0
from jaxepi.models.inputs import bind

SIR, START = jaxepi.sir(), dict(S=990, I=10)
RULES = dict(gamma=Derived(lambda p: 1 / p.period), beta=Derived(lambda p: p.R0 * p.gamma))
BY_AGE, PEOPLE = jaxepi.stratify(SIR, dict(age=["a", "b"])), dict(S=[300, 700], I=[0, 5])
CONTACTS = np.array([[9.0, 5.0], [1.5, 7.0]])


def counts():
    run = simulate(SIR, dict(beta=0.5, gamma=0.2), START, days=40)
    seen = np.random.default_rng(0).poisson(0.5 * run["I"])
    return jaxepi.Observed(seen, prevalence="I", noise=jaxepi.Poisson(), reporting="found")


@pytest.mark.parametrize("form", [np.array, lambda x: PerReplicate(np.array(x))])
def test_values_follow_from_names_of_ones_own(form):
    found = jaxepi.r0(SIR, RULES | dict(R0=form([1.5, 3.0]), period=4), START)
    np.testing.assert_allclose(found, [1.5, 3])


@pytest.mark.parametrize("period", [4, Steps([7, 10], [4, 2, 5]), Seasonal(4, 0.2, period=20)])
def test_a_value_follows_the_schedules_that_it_reads(period):
    number, days = Steps([5, 10], [3, 1, 2]), np.arange(0, 15, 0.5)
    beta = bind(SIR, RULES | dict(R0=number, period=period), START).parameters["beta"]
    np.testing.assert_allclose(beta(days), number(days) / (period(days) if callable(period) else 4))


def test_it_may_give_a_schedule_or_be_part_of_one_and_has_gradients():
    def size(beta, **more):
        return simulate(SIR, dict(beta=beta, gamma=0.2, **more), START, days=30)["R"][-1]

    wanted = jax.grad(lambda cut: size(Steps([10], [0.5, 0.5 * cut])))(0.4)
    whole = Derived(lambda p: Steps([10], [0.5, 0.5 * p.cut]))
    for beta in (whole, Steps([10], [0.5, Derived(lambda p: 0.5 * p.cut)])):
        assert jax.grad(lambda cut, beta=beta: size(beta, cut=cut))(0.4) == pytest.approx(wanted)


def test_a_scenario_may_change_a_name_of_ones_own():
    values = RULES | dict(R0=2.5, period=5)
    found = jaxepi.compare(SIR, values, START, dict(mild=dict(R0=1.5)), days=30)["cases"]["mild"]
    run = simulate(SIR, dict(beta=0.3, gamma=0.2), START, days=30)
    assert found == pytest.approx(float(run.incidence["infection"].sum()), rel=1e-6)


@pytest.mark.slow
def test_a_fit_reports_it_with_the_interval_of_a_fit_in_the_models_own_terms(tmp_path):
    half = dict(found=Derived(lambda p: 1 - p.missed), missed=0.5)
    ours = jaxepi.fit(SIR, RULES | half | dict(R0=Free(2), period=Free(4)), START, counts())
    plain = jaxepi.fit(SIR, dict(beta=Free(0.5), gamma=Free(0.25), found=0.5), START, counts())
    ours.save(tmp_path / "fit.nc")
    table, columns = jaxepi.load(tmp_path / "fit.nc").table(), ["value", "lower", "upper"]
    assert set(table.index) == {"R0", "period", "beta", "gamma"}
    np.testing.assert_allclose(
        table.loc[plain.table().index, columns], plain.table()[columns], 1e-4
    )
    np.testing.assert_allclose(ours.simulate()["I"], plain.simulate()["I"], rtol=1e-4)


@pytest.mark.slow
def test_a_posterior_reports_it_draw_by_draw():
    values = dict(gamma=RULES["gamma"], period=LogNormal(1.5, 0.3), found=0.5)
    posterior = jaxepi.sample(SIR, with_r0(SIR, values, START, LogNormal(1, 0.3)), START, counts())
    np.testing.assert_allclose(posterior["beta"], posterior["R0"] / posterior["period"], rtol=1e-9)
    assert posterior.table().loc["R0", "lower"] < 2.5 < posterior.table().loc["R0", "upper"]
    assert "beta" in posterior.to_arviz()["posterior"] and posterior.simulate(replicates=3).ok.all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(period=Derived(lambda p: p.R0 / p.beta)), "circle: gamma → period → beta → gamma"),
        (dict(period=Derived(lambda p: p.days)), "'days'"),
        (dict(period=4, perod=4), "'perod'"),
        (dict(period=Derived(lambda t, x, p: 1)), "function of one argument"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        simulate(SIR, RULES | dict(R0=2) | changes, START, days=3)


@pytest.mark.slow
def test_with_r0_scales_a_stratified_model_and_keeps_a_later_lockdown():
    values = dict(gamma=0.2, contacts=Steps([30], [CONTACTS, CONTACTS / 2]))
    radius = np.linalg.eigvals(CONTACTS).max()
    assert with_r0(BY_AGE, values, PEOPLE, 2.5)["beta"] == pytest.approx(0.5 / radius, rel=1e-9)
    beta = with_r0(BY_AGE, values, PEOPLE, Steps([9], [2.5, 0]))["beta"]
    np.testing.assert_allclose(beta(np.array([0, 40])), [0.5 / radius, 0], rtol=1e-9)
    slope = jax.grad(lambda gamma: with_r0(BY_AGE, values | dict(gamma=gamma), PEOPLE, 2.5)["beta"])
    assert slope(0.2) == pytest.approx(2.5 / radius, rel=1e-7)


def test_with_r0_solves_for_a_parameter_to_which_r0_is_not_proportional():
    model = jaxepi.sir(per_contact=True)
    found = with_r0(model, dict(kappa=2, gamma=0.2), START, 6, scale="c")
    assert found["c"] == pytest.approx(-np.expm1(-0.6), rel=1e-9)
    with pytest.raises(InputError, match="No value of 'c' gives R0 = 6"):
        with_r0(model, dict(kappa=0, gamma=0.2), START, 6, scale="c")
