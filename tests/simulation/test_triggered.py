"""Measures that the epidemic sets off, against SciPy's events, differences and closed forms."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import jaxepi
from jaxepi import (
    ODE,
    Derived,
    Flow,
    Free,
    InputError,
    Model,
    Pulse,
    SimulationError,
    Steps,
    Triggered,
    simulate,
)

SIR, TOWN, DAYS = jaxepi.sir(), dict(S=19_990, I=10), 150
DRAIN = Model(dict(exit=Flow("A", "B", lambda t, x, p: p.rate)), ["rate"])
slow, medium = pytest.mark.slow, pytest.mark.medium


def full(t, x, p):
    return x.I - p.limit


def quiet(t, x, p):
    return 100 - x.I


def lockdown(before=0.5, after=0.1, limit=500.0):
    return dict(beta=Triggered(before, after, on=full, off=quiet), gamma=0.2, limit=limit)


def by_scipy(before=0.5, after=0.1, limit=500.0):
    """The daily counts, and the times of the switches."""
    t, y, rows, switches = 0.0, [19_990.0, 10.0, 0.0], [], []
    while True:
        on = len(switches) % 2

        def field(t, y, beta=(before, after)[on]):
            return np.array([[-1, 0], [1, -1], [0, 1]]) @ [beta * y[0] * y[1] / 2e4, 0.2 * y[1]]

        def event(t, y, on=on):
            return 100 - y[1] if on else y[1] - limit

        event.terminal, event.direction = True, 1
        days = np.arange(len(rows), DAYS + 1)
        part = solve_ivp(field, (t, DAYS), y, "DOP853", days, events=event, rtol=1e-12, atol=1e-10)
        rows += list(np.transpose(part.y))
        if not part.status:
            return np.array(rows), np.array(switches)
        t, y = part.t_events[0][0], part.y_events[0][0]
        switches.append(t)


SOLVERS = [
    pytest.param(ODE(), id="default"),
    pytest.param(ODE("rk4", step=0.1), id="fixed", marks=medium),
    pytest.param(ODE(diffrax.Dopri8(), rtol=1e-9), id="diffrax", marks=medium),
    pytest.param(ODE(diffrax.Kvaerno5(), rtol=1e-9), id="stiff", marks=slow),
]


@pytest.mark.parametrize("method", SOLVERS)
def test_the_ode_matches_scipys_events(method):
    for values in np.random.default_rng(0).uniform([0.3, 0, 200], [0.9, 0.15, 900], (8, 3)):
        counts, switches = by_scipy(*values)
        run = simulate(SIR, lockdown(*values), TOWN, days=DAYS, method=method)
        assert len(switches) >= 2
        np.testing.assert_allclose(run.switches["beta"], switches, atol=1e-3)
        np.testing.assert_allclose(run["I"], counts[:, 1], rtol=2e-4)
        np.testing.assert_allclose(run.cumulative["recovery"], counts[:, 2], rtol=2e-5, atol=1e-6)


def outcome(values, method):
    run = simulate(SIR, lockdown(*values), TOWN, days=DAYS, method=method)
    return jnp.array([run["I"][100], run.incidence["infection"].sum(), run.switches["beta"][2]])


def scipys_outcome(values):
    counts, switches = by_scipy(*values)
    return np.array([counts[100, 1], 19_990 - counts[-1, 0], switches[2]])


def differences(function, values, share):
    steps = np.diag(values * share)
    return np.transpose(
        [(function(values + h) - function(values - h)) / 2 / h.sum() for h in steps]
    )


@pytest.mark.parametrize(
    ("derivative", "method"),
    [
        (jax.jacfwd, ODE(rtol=1e-9)),
        pytest.param(jax.jacrev, ODE(rtol=1e-9, adjoint="reverse"), marks=medium),
        pytest.param(jax.jacrev, ODE("rk4", step=0.05, adjoint="reverse"), marks=slow),
        pytest.param(jax.jacfwd, ODE(diffrax.Dopri8(), rtol=1e-10), marks=slow),
        pytest.param(jax.jacrev, ODE(diffrax.Dopri8(), rtol=1e-10, adjoint="reverse"), marks=slow),
    ],
)
def test_gradients_match_differences_also_in_the_threshold_and_of_the_times(derivative, method):
    values = np.array([0.5, 0.1, 500])
    gradient = derivative(outcome)(values, method)
    np.testing.assert_allclose(gradient, differences(scipys_outcome, values, 1e-5), rtol=1e-4)


@slow
def test_second_derivatives_match_differences():
    values, method = np.array([0.5, 0.1, 500]), ODE(rtol=1e-11)
    expected = differences(lambda x: differences(scipys_outcome, x, 1e-4)[1], values, 1e-4)
    hessian = jax.hessian(lambda x: outcome(x, method)[1])(values)
    np.testing.assert_allclose(hessian, expected, rtol=2e-3)


@medium
def test_a_threshold_that_is_closed_over_has_its_gradient():
    def left(limit):
        rate = Triggered(0.1, 0.3, on=lambda t, x, p: x.B - limit)
        return simulate(DRAIN, dict(rate=rate), dict(A=1000), days=10)["A"][-1]

    def exact(limit):
        return (1000 - limit) * jnp.exp(-0.3 * (10 + jnp.log(1 - limit / 1000) / 0.1))

    assert jax.grad(left)(300.0) == pytest.approx(float(jax.grad(exact)(300.0)), rel=1e-5)


@medium
def test_a_level_follows_the_variable_that_it_reads():
    limits = {}
    rate = Triggered(0.1, 0.0, on=lambda t, x, p: x.B - limits["now"])
    for limits["now"] in (100, 200):
        run = simulate(DRAIN, dict(rate=rate), dict(A=1000), days=10)
        assert run["B"][-1] == pytest.approx(limits["now"])


@medium
@pytest.mark.parametrize("method", [jaxepi.ChainBinomial(step=1), "reed-frost"])
def test_a_literal_chain_switches_after_the_step_that_passes_the_threshold(method):
    values = dict(beta=Triggered(0.8, 0.0, on=lambda t, x, p: 19_000 - x.S), gamma=0.2)
    runs = simulate(SIR, values, TOWN, days=30, method=method, replicates=50)
    passed = np.argmax(runs["S"] < 19_000, axis=1)
    np.testing.assert_array_equal(runs.switches["beta"][:, 0], passed)
    np.testing.assert_array_equal(runs["S"][:, -1], runs["S"][np.arange(50), passed])


@medium
@pytest.mark.parametrize("method", ["ode", "sde", "gillespie", "binomial"])
def test_float32_switches_when_float64_does(method):
    with jax.enable_x64(False):
        runs = simulate(SIR, lockdown(), TOWN, days=40, method=method, replicates=200)
        times = np.nanmedian(runs.switches["beta"][:, :2], 0)
    np.testing.assert_allclose(times, by_scipy()[1][:2], atol=1e-3 if method == "ode" else 0.6)


def test_a_batch_switches_for_each_replicate_and_is_saved_with_its_times(tmp_path):
    limits = np.linspace(200, 9000, 16)
    runs = simulate(SIR, lockdown(limit=jaxepi.PerReplicate(limits)), TOWN, days=DAYS)
    for times, limit in zip(runs.switches["beta"], limits, strict=True):
        np.testing.assert_allclose(times[~np.isnan(times)], by_scipy(limit=limit)[1], atol=1e-3)
    runs.save(tmp_path / "runs.nc")
    np.testing.assert_array_equal(
        jaxepi.load(tmp_path / "runs.nc").switches["beta"], runs.switches["beta"]
    )
    assert np.isnan(runs.select([-1]).switches["beta"]).all()


def test_a_measure_starts_on_above_its_threshold_and_a_brief_excess_is_not_missed():
    assert simulate(SIR, lockdown(limit=5.0), TOWN, days=DAYS).switches["beta"][0] == 0
    top = 2e4 - 8000 * (1 + np.log(19_990 / 8000))
    for share, count in [(0.9995, 2), (1.0005, 0)]:
        run = simulate(SIR, lockdown(limit=share * top), TOWN, days=DAYS)
        assert np.isfinite(run.switches["beta"]).sum() == count


ENGINES = [
    "ode",
    pytest.param(ODE(diffrax.Dopri8()), marks=slow),
    *(pytest.param(x, marks=medium) for x in ("sde", "gillespie", "binomial")),
]


@pytest.mark.parametrize("method", ENGINES)
def test_endless_switching_is_an_error(method):
    beta = Triggered(0.5, 0.1, on=full, off=lambda t, x, p: p.limit - x.I, max_switches=20)
    with pytest.raises(SimulationError, match=r"'beta' switched too often.*leave a gap"):
        simulate(SIR, lockdown() | dict(beta=beta), TOWN, days=DAYS, method=method)


@medium
def test_one_threshold_may_serve_both_ways_if_the_measure_is_too_weak_to_hold_it():
    beta = Triggered(0.5, 0.4, on=full, off=lambda t, x, p: p.limit - x.I)
    for limit in np.linspace(300, 900, 30):
        run = simulate(SIR, lockdown(limit=limit) | dict(beta=beta), TOWN, days=DAYS)
        assert run.switches["beta"].shape == (2,)


@pytest.mark.parametrize("replicates", [pytest.param(10, marks=medium), 4000])
def test_gillespie_switches_at_the_very_event(replicates):
    rate = Triggered(0.1, 0.0, on=lambda t, x, p: x.B - 4)
    options = dict(days=60, method="gillespie", replicates=replicates)
    runs = simulate(DRAIN, dict(rate=rate), dict(A=20), **options)
    assert (runs["B"][:, -1] == 5).all()
    fifth = stats.beta(5, 16).cdf
    assert stats.kstest(runs.switches["rate"][:, 0], lambda t: fifth(1 - np.exp(-t / 10)))[1] > 1e-3


@pytest.mark.parametrize("method", ENGINES)
def test_a_level_may_read_the_time_and_the_values_may_be_schedules_or_triggers(method):
    inner = Triggered(Steps([5], [0.2, 0.05]), 0.0, on=lambda t, x, p: t - 8.25)
    rate = Triggered(lambda t: 0.02 * t, inner, on=lambda t, x, p: t - 3.25)
    options = dict(days=12, method=method, replicates=400)
    runs = simulate(DRAIN, dict(rate=rate), dict(A=1000), **options)
    left = 1000 * np.exp(-0.01 * 3.25**2 - 0.2 * 1.75 - 0.05 * 3.25)
    assert runs["A"][:, -1].mean() == pytest.approx(left, rel=0.006)
    np.testing.assert_allclose(runs.switches["rate"], 3.25, atol=0.02)
    np.testing.assert_allclose(runs.switches["rate.after"], 8.25, atol=0.02)


@medium
@pytest.mark.parametrize("method", ["sde", "binomial"])
def test_the_other_engines_follow_gillespie(method):
    def summary(method):
        town = dict(S=19_950, I=50)
        runs = simulate(SIR, lockdown(), town, days=100, method=method, replicates=2000)
        return [*runs.switches["beta"][:, :3].mean(0), runs["R"][:, -1].mean()]

    np.testing.assert_allclose(summary(method), summary("gillespie"), rtol=0.02)


@pytest.mark.parametrize("method", ENGINES)
def test_a_pulse_can_set_a_measure_off_and_sees_it(method):
    flows = dict(DRAIN.flows, jolt=Pulse("A", "B", [2, 4], share=lambda t, x, p: p.share))
    share = Triggered(0.5, 1.0, on=lambda t, x, p: x.B - 100)
    model = Model(flows, ["rate", "share"])
    run = simulate(model, dict(rate=0, share=share), dict(A=1000), days=5, method=method)
    assert run.switches["share"] == pytest.approx([2])
    assert run["A"][3] == pytest.approx(500, abs=60)
    assert run["A"][4] == 0


@medium
def test_derived_values_follow_one_trigger_together_with_stages_and_strata():
    model = jaxepi.stratify(jaxepi.staged(SIR, I=2), dict(age=["young", "old"]))
    known = dict(contacts=np.full((2, 2), 0.5))
    town = dict(S=[9995, 9995], I=[5, 5])
    measure = Triggered(
        0, 1, on=lambda t, x, p: x.I.sum() - 500, off=lambda t, x, p: 100 - x.I.sum()
    )
    values = dict(
        measure=measure,
        beta=Derived(lambda p: 0.5 - 0.4 * p.measure),
        gamma=Derived(lambda p: 0.2 + 0.1 * p.measure),
    )
    run = simulate(model, values | known, town, days=80)
    times = np.asarray(run.switches["beta"])
    np.testing.assert_array_equal(times, run.switches["gamma"])
    turns = np.arange(len(times) + 1) % 2
    steps = dict(beta=Steps(times, 0.5 - 0.4 * turns), gamma=Steps(times, 0.2 + 0.1 * turns))
    plain = simulate(model, steps | known, town, times=times, start=0)
    np.testing.assert_allclose(plain["I"].sum(1), 500 - 400 * turns[:-1], rtol=1e-4)


@medium
def test_a_state_remembers_the_measure_from_one_advance_to_the_next():
    engine = ODE()

    def day(state, until):
        state = engine.advance(0, state, until, lockdown())[0]
        return state, (state["I"], state.rates(lockdown())["infection"] * 2e4 / state["I"])

    _, (ill, betas) = jax.lax.scan(day, engine.init(SIR, TOWN), jnp.arange(1.0, DAYS + 1))
    counts, switches = by_scipy()
    np.testing.assert_allclose(ill, counts[1:, 1], rtol=2e-4)
    on = np.searchsorted(switches, np.arange(1, DAYS + 1)) % 2
    np.testing.assert_allclose(betas, 0.5 - 0.4 * on)


@medium
def test_the_analyses_follow_the_switches():
    counts, switches = by_scipy()
    run = simulate(SIR, lockdown(), TOWN, days=DAYS)
    betas = 0.5 - 0.4 * (np.searchsorted(switches, run.times) % 2)
    numbers = jaxepi.analysis.effective_r(SIR, lockdown(), run)
    np.testing.assert_allclose(numbers, betas / 0.2 * counts[:, 0] / 2e4, rtol=1e-4)
    assert jaxepi.r0(SIR, lockdown(), TOWN, start=0) == pytest.approx(2.5)
    once = lockdown() | dict(beta=Triggered(0.5, 0.1, on=full))
    assert jaxepi.analysis.peak(SIR, once, TOWN) == pytest.approx((500, switches[0]), rel=1e-5)
    last = float(simulate(SIR, once, TOWN, times=[0, 1000])["S"][-1])
    assert jaxepi.analysis.final_size(SIR, once, TOWN) == pytest.approx(19_990 - last, rel=1e-5)


def reported_cases():
    new = -np.diff(by_scipy()[0][:81, 0])
    counts = np.random.default_rng(0).poisson(new)
    return jaxepi.Observed(counts, np.arange(1, 81), incidence="infection", noise=jaxepi.Poisson())


@medium
def test_a_fit_finds_the_threshold_and_says_what_the_measure_averted():
    unknown = lockdown(Free(0.45), Free(0.12), Free(420))
    fitted = jaxepi.fit(SIR, unknown, TOWN, reported_cases(), start=0)
    truth = {"beta.before": 0.5, "beta.after": 0.1, "limit": 500}
    assert {name: fitted[name] for name in truth} == pytest.approx(truth, rel=0.05)
    table = fitted.compare({"never": dict(limit=1e9)}, days=DAYS).table()
    assert table.select_dtypes("number").abs().to_numpy().max() > 15_000
    assert fitted.rt([5, 20]).table()["value"].tolist() == pytest.approx([2.5, 0.47], abs=0.05)


@slow
def test_fits_end_on_corners_and_seldom_in_the_wrong_valley():
    """The fifth switch falls on the time of an observation, where the loss has a crease."""
    counts = np.random.default_rng(0).poisson(-np.diff(by_scipy()[0][:81, 0]), (100, 80))
    seen = jaxepi.Observed(counts, np.arange(1, 81), incidence="infection", noise=jaxepi.Poisson())
    with pytest.warns(jaxepi.JaxepiWarning, match="shows lack of fit"):  # By chance, in a few.
        fits = jaxepi.fit(SIR, lockdown(Free(0.45), Free(0.12), Free(420)), TOWN, seen, start=0)
    assert not any("converge" in x for x in fits.warnings)
    limits = fits.table().xs("limit", level="quantity")
    assert ((limits["lower"] < 500) & (limits["upper"] > 500)).mean() >= 0.88


@slow
@pytest.mark.parametrize("method", ["ode", "binomial"])
def test_a_posterior_holds_the_threshold(method):
    from numpyro.distributions import LogNormal

    priors = lockdown(limit=LogNormal(np.log(400), 0.3))
    posterior = jaxepi.sample(SIR, priors, TOWN, reported_cases(), start=0, method=method)
    low, high = np.quantile(posterior["limit"], [0.005, 0.995])
    assert 400 < low < 500 < high < 620


@medium
def test_particles_carry_their_own_measures():
    """Only a measure that is remembered keeps the last people in A once B has emptied."""
    flows = dict(DRAIN.flows, leaving=Flow("B", "C", lambda t, x, p: 50.0))
    rate = Triggered(2.0, 0.0, on=lambda t, x, p: x.B - 0.5)
    seen = jaxepi.Observed([4, 4, 4], [5, 6, 7], prevalence="A", noise=jaxepi.Poisson())
    arguments = Model(flows, ["rate"]), dict(rate=rate), dict(A=5), seen
    value = jaxepi.log_likelihood(*arguments, start=0, method="gillespie")
    assert value == pytest.approx(3 * stats.poisson(4).logpmf(4))


@pytest.mark.parametrize(
    ("on", "message"),
    [
        (lambda t, x, p: x.I > 500, "write `x.I - 500`"),
        (lambda t, x, p: jnp.ones(2) * x.I, "must give one number"),
        (lambda t, x, p: x.H - 500, "compartment 'H'"),
        (lambda t, x, p: x.I - p.limt, "parameter 'limt'"),
        (lambda x: x.I - 500, r"functions of \(t, x, p\)"),
        (lambda t, x, p: 1.0 if x.I > 500 else -1.0, "not a JAX function"),
    ],
)
def test_a_wrong_level_is_refused(on, message):
    with pytest.raises(InputError, match=message):
        simulate(SIR, dict(beta=Triggered(0.5, 0.1, on=on), gamma=0.2), TOWN, days=5)


def test_what_cannot_follow_a_trigger_refuses_it():
    with pytest.raises(InputError, match="cannot follow the Triggered value of 'beta'"):
        SIR.vector_field(0, dict(S=9, I=1, R=0), lockdown())
    with pytest.raises(InputError, match="depends on the epidemic"):
        lockdown()["beta"](3.0)
    with pytest.raises(InputError, match="reads the schedule 'limit'"):
        simulate(SIR, lockdown(limit=Steps([9], [500, 300])), TOWN, days=5)
    with pytest.raises(InputError, match="cannot follow the Triggered value of 'beta'"):
        jaxepi.reconstruct(SIR, lockdown(), TOWN, dict(recovery=[1, 2]))
