"""No engine passes over a jump or a pulse in the rates."""

import re
from dataclasses import replace

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import jaxepi
from jaxepi import ODE, SDE, ChainBinomial, Flow, InputError, Model, Steps, simulate

DRAIN = Model(dict(exit=Flow("A", "B", lambda t, x, p: p.rate)), ["rate"])


def bell(t, at=200.13, width=0.01):
    return jax.scipy.stats.norm.pdf(t, at, width)


def shapes(t, x, p):
    """Each has the area 1. Weights choose among them, so that one program serves."""
    z = (t - p.at) / p.width
    square, tent = jnp.where((z > 0) & (z < 1), 1, 0), jnp.maximum(1 - abs(z), 0)
    skewed = jnp.maximum(z, 0) * jnp.exp(-jnp.maximum(z, 0))
    each = jnp.stack([bell(z, 0, 1), square, tent, skewed])
    return p.background + (p.weights * each).sum() / p.width


SHAPES = Model(
    dict(exit=Flow("A", "B", shapes)), dict(at=(), width=(), background=(), weights=(4,))
)


def medium(*methods):
    return [
        pytest.param(method, marks=pytest.mark.medium, id=str(method)[:30]) for method in methods
    ]


@pytest.mark.parametrize(
    "method", ["binomial", *medium("ode", "sde", "gillespie", ODE(max_step=2))]
)
def test_a_pulse_of_any_shape_and_width_has_its_whole_effect(method):
    random, count = np.random.default_rng(0), 48
    rates = dict(at=random.uniform(3, 4, count), width=10 ** random.uniform(-4, -0.5, count))
    rates["at"][:8] = 3.0  # On the end of a step.
    rates["background"] = random.choice([0, 0.02], count)
    weights = dict(weights=jaxepi.PerReplicate(np.eye(4)[np.arange(count) % 4]))
    runs = simulate(SHAPES, rates | weights, dict(A=10**6), times=[0, 10], method=method)
    hazard = -np.log(runs["A"][:, 1] / 10**6)
    rtol = 1e-4 if method == "ode" else 0.01
    np.testing.assert_allclose(hazard, 1 + 10 * rates["background"], rtol=rtol)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ode", "sde", "binomial"])
@pytest.mark.parametrize(
    ("rate", "area"),
    [
        (Steps([3.33, 3.34], [0, 100, 0]), 1),
        (jaxepi.Interpolated([3.3, 3.31, 3.32], [0, 100, 0]), 1),
        (jaxepi.Seasonal(0.1, 1, period=0.1, peak=0), 1),
        (jaxepi.Decay(50, 50, 0), 1),
        (lambda t: jnp.array([0.3, 0.0])[jnp.floor(t).astype(int) % 2], 1.5),
        (lambda t: jnp.where(t > 3.37, 0.05, 0.2), 0.674 + 0.3315),
        # Its bounds are never tight, though it is zero from day 4 on.
        (lambda t: (2 - (jnp.maximum(t - 2, 0) - jnp.maximum(t - 4, 0))) / 6 + 1e-14, 1),
    ],
    ids=["steps", "tent", "season", "decay", "table", "where", "ramp"],
)
def test_a_sharp_schedule_drains_by_its_integral(rate, area, method):
    run = simulate(DRAIN, dict(rate=rate), dict(A=10**10), times=[0, 10], method=method)
    assert -np.log(run["A"][1] / 10**10) == pytest.approx(area, rel=0.01)


@pytest.mark.medium
def test_the_sde_takes_a_given_step_in_parts_across_a_pulse():
    run = simulate(DRAIN, dict(rate=bell), dict(A=10**9), times=[0, 365], method=SDE(step=0.5))
    assert -np.log(run["A"][1] / 10**9) == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize(
    ("method", "setting"),
    [
        (ChainBinomial(step=1), "step"),
        pytest.param(ODE("rk4", step=0.5), "step", marks=pytest.mark.medium),
        pytest.param(ODE(diffrax.Dopri8()), "max_step", marks=pytest.mark.medium),
    ],
    ids=["chain", "rk4", "diffrax"],
)
def test_a_step_that_would_miss_a_pulse_is_refused_and_the_one_named_is_right(method, setting):
    def hazard(rate, method):
        run = simulate(DRAIN, dict(rate=rate), dict(A=10**9), times=[0, 210], method=method)
        return -np.log(run["A"][1] / 10**9)

    with pytest.raises(InputError, match=r"'exit' has a pulse .* near time 200\.") as refusal:
        hazard(bell, method)
    enough = float(re.search(rf" {setting}=([\d.e-]+\d)", str(refusal.value))[1])
    assert enough > 1e-3
    assert hazard(bell, replace(method, **{setting: enough})) == pytest.approx(1, rel=1e-3)


@pytest.mark.medium
def test_a_given_step_refuses_a_jump_inside_it_but_takes_one_at_its_end_and_a_season():
    def hazard(rate):
        options = dict(times=[0, 14], method=ChainBinomial(step=1))
        return -np.log(simulate(DRAIN, dict(rate=rate), dict(A=10**12), **options)["A"][1] / 10**12)

    def cut(at, t):
        return jnp.where(t < at, 0.2, 0.1)

    for at in (3.1, 3.5, 3.8):
        with pytest.raises(InputError, match=r"near time 3\.5 .* Varying\(function, jumps"):
            hazard(Partial(cut, at))
    assert hazard(Partial(cut, 3.0)) == pytest.approx(1.7, rel=1e-4)
    assert hazard(jaxepi.Varying(Partial(cut, 3.5), jumps=[3.5])) == pytest.approx(1.75, rel=1e-4)
    assert hazard(lambda t: 0.1 + 0.1 * jnp.cos(2 * np.pi * t / 7)) == pytest.approx(1.4, rel=1e-4)


def test_in_a_given_step_each_side_of_a_jump_counts_for_its_share():
    engine, times = ChainBinomial(step=1), jaxepi.PerReplicate(np.array([[0.2, 0.7], [1, 1.5]]))
    rates = dict(rate=Steps(times, [0.1, 2.0, 0.4]))
    left = simulate(DRAIN, rates, dict(A=10**12), days=2, method=engine)["A"]
    np.testing.assert_allclose(-np.diff(np.log(left)), [[1.14, 0.4], [0.1, 1.2]], rtol=1e-4)


@pytest.mark.medium
def test_the_likelihood_of_a_step_with_a_jump_is_that_of_its_draws_and_has_a_slope_in_its_time():
    def score(at):
        rates = dict(rate=Steps([at], [0.1, 2.0]))
        return ChainBinomial(step=1).log_likelihood(DRAIN, rates, dict(A=9), dict(exit=[1, 5]))

    def exact(at):
        hazards = np.array([0.1, 0.1 * (at - 1) + 2 * (2 - at)])
        return stats.binom.logpmf([1, 5], [9, 8], -np.expm1(-hazards)).sum()

    slope = (exact(1.3 + 1e-6) - exact(1.3 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.value_and_grad(score)(1.3), [exact(1.3), slope], rtol=1e-6)
    with pytest.raises(jaxepi.SimulationError, match="over 100 times"):
        rates = dict(rate=Steps(np.linspace(0.1, 0.9, 101), np.ones(102)))
        simulate(DRAIN, rates, dict(A=9), days=1, method=ChainBinomial(step=1))


@pytest.mark.medium
@pytest.mark.parametrize("method", ["ode", "sde"])
def test_a_gradient_in_the_time_of_a_switch_needs_it_declared_and_others_do_not(method):
    def cut(at, after, t):
        return jnp.where(t < at, 0.2, after)

    model = Model(dict(exit=Flow("A", "B", lambda t, x, p: cut(p.at, p.after, t))), ["at", "after"])

    def hazard(model, **rates):
        run = simulate(model, rates, dict(A=1e12), times=[0, 5], method=method)
        return -jnp.log(run["A"][1] / 1e12)

    for undeclared in (
        lambda at: hazard(model, at=at, after=0.1),
        lambda at: hazard(DRAIN, rate=Partial(cut, at, 0.1)),
        lambda at: hazard(DRAIN, rate=lambda t: cut(at, 0.1, t)),
        lambda at: hazard(DRAIN, rate=lambda t: cut(at, 1 / at, t)),
    ):
        with pytest.raises(InputError, match=r"gradient would be lost.*Varying"):
            jax.eval_shape(jax.grad(undeclared), 2.23)

    def declared(at):
        return hazard(DRAIN, rate=jaxepi.Varying(lambda t: cut(at, 0.1, t), jumps=[at]))

    slopes = jax.grad(declared)(2.23), jax.grad(lambda x: hazard(model, at=2.23, after=x))(0.1)
    np.testing.assert_allclose(slopes, [0.1, 2.77], rtol=2e-3)
