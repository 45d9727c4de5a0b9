"""Forward mode, reverse mode and `diffeqsolve` give the same derivatives."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import jaxepi
from jaxepi import ODE, SDE, Flow, Interpolated, Model, PerReplicate, Steps, simulate
from jaxepi.runtime.xla import fusion
from jaxepi.simulation.continuous import adjoint

SIR, START = jaxepi.sir(), dict(S=990, I=10)
DRAIN = Model(dict(exit=Flow("A", "B", lambda t, x, p: p.rate)), ["rate"])
POINT = np.array([0.6, 0.25, 7.33, 0.2, 10, 0.5, 17.2])


def outcome(method, point, model=SIR):
    before, after, switch, gamma, seed, start, time = point
    rates = dict(beta=Steps([switch], [before, after]), gamma=gamma)
    times = jnp.stack([start, 3, 3.01, time, 20])
    run = simulate(model, rates, dict(S=990, I=seed), times=times, start=start, method=method)
    return run["I"] @ jnp.arange(1.0, 6) + jnp.sum(run.incidence["infection"] ** 2) / 100


def gradient(method):
    return jax.jit(jax.grad(lambda point: outcome(method, point)))(POINT)


@pytest.fixture(scope="module")
def differences():
    value, moves = jax.jit(lambda x: outcome(ODE(rtol=1e-12), x)), 1e-5 * np.eye(len(POINT))
    return np.array([value(POINT + h) - value(POINT - h) for h in moves]) / 2e-5


@pytest.mark.parametrize(
    "method",
    [
        ODE(adjoint="reverse"),
        ODE("rk4", step=0.05, adjoint="reverse"),
        pytest.param(ODE(adjoint=diffrax.RecursiveCheckpointAdjoint()), marks=pytest.mark.medium),
        pytest.param(ODE(diffrax.Kvaerno3(), rtol=1e-9), marks=pytest.mark.slow),
        pytest.param(ODE(diffrax.Kvaerno3(), rtol=1e-9, adjoint="reverse"), marks=pytest.mark.slow),
        pytest.param(ODE(adjoint=diffrax.BacksolveAdjoint(), rtol=1e-9), marks=pytest.mark.slow),
        pytest.param(ODE(adjoint=diffrax.DirectAdjoint(), max_steps=256), marks=pytest.mark.slow),
        pytest.param(ODE(diffrax.HalfSolver(diffrax.Heun()), rtol=1e-9), marks=pytest.mark.slow),
        pytest.param(ODE(diffrax.KenCarp4(), rtol=1e-9), marks=pytest.mark.slow),
        pytest.param(ODE(diffrax.Heun(), step=0.002), marks=pytest.mark.slow),
    ],
    ids=lambda method: f"{str(method.solver).split('(')[0]}-{str(method.adjoint).split('(')[0]}",
)
def test_the_gradient_in_rates_counts_and_times_matches_differences(method, differences):
    np.testing.assert_allclose(gradient(method), differences, rtol=1e-5)


@pytest.mark.parametrize(
    "engine",
    [
        lambda mode: ODE("heun", step=0.3, adjoint=mode),
        lambda mode: SDE(step=0.3, adjoint=mode),
        lambda mode: SDE(step=0.3, adjoint=mode, noise=dict(I=0.5)),
    ],
    ids=["ode", "sde", "additive"],
)
def test_on_fixed_steps_reverse_mode_is_the_exact_transpose(engine):
    np.testing.assert_allclose(gradient(engine("reverse")), gradient(engine("forward")), rtol=1e-10)


def test_blocks_and_checkpoints_change_nothing(monkeypatch):
    whole = gradient(ODE("euler", step=0.2, adjoint="reverse"))
    monkeypatch.setattr(adjoint, "_BLOCK_BYTES", 1)
    monkeypatch.setattr(adjoint, "_MOST_CHECKPOINTS", 3)
    monkeypatch.setattr(adjoint, "_LAST_CHECKPOINT", 7)  # They are at blocks 0, 1 and 6 of nine.
    monkeypatch.setattr(adjoint, "_LONGEST_LARGE_BLOCK", 11)
    in_blocks_of_eleven = gradient(ODE("euler", step=0.2, adjoint="reverse", max_steps=121))
    np.testing.assert_allclose(in_blocks_of_eleven, whole, rtol=1e-13)


@pytest.mark.parametrize("spare", [0, 128], ids=["solved again", "noted"])
def test_an_adaptive_gradient_is_right_whether_or_not_its_steps_fit_the_trail(spare, monkeypatch):
    monkeypatch.setattr(adjoint, "_SPARE_STEPS", spare)
    method = ODE(adjoint="reverse", rtol=1e-9, max_steps=1000 + spare)

    def left(rate, count):
        return simulate(DRAIN, dict(rate=rate), dict(A=count), times=[0, 9], method=method)["A"][1]

    found = jax.jit(jax.grad(left, (0, 1)))(0.3, 2.0)
    np.testing.assert_allclose(found, np.array([-18, 1]) * np.exp(-2.7), rtol=1e-8)


def test_a_run_of_a_hundred_thousand_steps_has_its_closed_form_in_little_memory():
    def left(rates):
        rate, method = Interpolated(np.arange(20.0) * 500, rates, "hold"), ODE("rk4", step=0.1)
        return simulate(DRAIN, dict(rate=rate), dict(A=1), times=[0, 1e4], method=method)["A"][1]

    program = jax.jit(jax.grad(left)).lower(np.full(20, 1e-4)).compile()
    np.testing.assert_allclose(program(np.full(20, 1e-4)), -500 * np.exp(-1), rtol=1e-9)
    assert program.memory_analysis().temp_size_in_bytes < 500_000


@pytest.mark.slow
def test_tangents_hessians_and_vmap_work_in_reverse_mode():
    weights = np.array([1, 1.5, 0.5])  # Of each value, in the integral of the rate.

    def left(values):
        rate, method = Interpolated([0, 2, 3], values), ODE(adjoint="reverse", rtol=1e-10)
        return simulate(DRAIN, dict(rate=rate), dict(A=1), times=[0, 3], method=method)["A"][1]

    values = np.array([0.1, 0.3, 0.2])
    exact = np.exp(-weights @ values)
    curvature = np.outer(weights, weights) * exact
    np.testing.assert_allclose(jax.jit(jax.jacfwd(left))(values), -weights * exact, rtol=1e-8)
    np.testing.assert_allclose(jax.jit(jax.hessian(left))(values), curvature, rtol=1e-7)
    twice = jax.jit(jax.grad(lambda x: jax.grad(left)(x) @ values))(values)
    np.testing.assert_allclose(twice, curvature @ values, rtol=1e-7)
    slopes = jax.jit(jax.vmap(jax.grad(left)))(np.array([values, 2 * values]))
    np.testing.assert_allclose(slopes, [-weights * exact, -weights * exact**2], rtol=1e-8)


def test_products_that_the_solve_kept_give_the_closed_form_gradient():
    count, random = 40, np.random.default_rng(0)
    arrival = Flow(None, "A", lambda t, x, p: p.scale * (p.links @ x.A))
    axes = dict(scale=("patch",), links=("patch", "patch"))
    model = Model(dict(arrival=arrival), axes, strata=dict(patch=range(count)))
    first, weights = random.random((2, count))

    def ours(scale, links):
        rates, method = dict(scale=scale, links=links), ODE(rtol=1e-10)
        return weights @ simulate(model, rates, dict(A=first), days=3, method=method)["A"][-1]

    def exact(scale, links):
        return weights @ jax.scipy.linalg.expm(3 * scale[:, None] * links) @ first

    given = random.random(count), random.random((count, count)) / count
    found, wanted = (jax.jit(jax.grad(total, (0, 1)))(*given) for total in (ours, exact))
    for one, other in zip(found, wanted, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-8)


@pytest.mark.slow
def test_a_batch_with_strata_has_the_same_gradient_in_shared_and_own_inputs():
    model = jaxepi.stratify(SIR, dict(age=["a", "b", "c"]))

    def total(mode, contacts, betas):
        rates = dict(beta=PerReplicate(betas), gamma=0.2, contacts=contacts)
        start, method = dict(S=[300, 200, 100], I=[1, 0, 0]), ODE(adjoint=mode, rtol=1e-10)
        return jnp.sum(simulate(model, rates, start, days=20, method=method)["I"] ** 2)

    given = np.arange(1.0, 10).reshape(3, 3) / 10, np.linspace(0.2, 0.4, 17)
    found = [
        jax.jit(jax.grad(total, (1, 2)), static_argnums=0)(m, *given)
        for m in ("forward", "reverse")
    ]
    for forward, reverse in zip(*found, strict=True):
        np.testing.assert_allclose(reverse, forward, rtol=1e-7)


@pytest.mark.parametrize(
    "mode",
    [
        "forward",
        "reverse",
        pytest.param(diffrax.RecursiveCheckpointAdjoint(), marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_with_no_one_infectious_missing_data_or_a_failure(mode):
    def score(point, values):
        data = jaxepi.Observed(values, [5, 10, 30], prevalence="I", noise=jaxepi.Gaussian(1.0))
        rates, start = dict(beta=point[0], gamma=point[1]), dict(S=990, I=point[2])
        return jaxepi.log_likelihood(SIR, rates, start, data, start=0, method=ODE(adjoint=mode))

    points = np.array([[0.6, 0.2, 0], [0.6, 0.2, 0], [0.6, -0.2, 1]])
    counts = np.array([[np.nan, np.nan, 1], [2, np.nan, np.nan], [1, 1, 1]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(score)))(points, counts)
    np.testing.assert_allclose(slopes[:2], [[0, 0, np.exp(12)], [0, 0, 2 * np.exp(2)]], rtol=1e-5)
    assert values[2] == -np.inf and np.isnan(slopes[2]).all()


@st.composite
def models(draw):
    names = list("ABCDEFG"[: draw(st.integers(2, 7))])
    flows = {}
    for i in range(draw(st.sampled_from([2, 3, 5, 14]))):
        source, target = draw(st.permutations([*names, None]))[:2]
        other, size = draw(st.sampled_from([*names, "N"])), draw(st.floats(0.1, 1))

        def rate(t, x, p, other=other, size=size, name="ab"[i % 2]):
            return size * p[name] * x[other] / (x.N + 1)

        flows[f"flow{i}"] = Flow(source, target, rate)
    return Model(flows, ["a", "b"], compartments=names)


def check_agreement(model, seed, switch):
    random = np.random.default_rng(seed)
    counts = random.uniform(1, 100, len(model.compartments)) * (
        np.arange(len(model.compartments)) != 1
    )
    weights = random.normal(size=(len(model.compartments) + len(model.flows), 7))

    def total(point, mode):
        rates = dict(a=Steps([point[0]], [point[1], point[2]]), b=Interpolated([1, 5], point[3:5]))
        start, method = (
            dict(zip(model.compartments, point[5:], strict=True)),
            ODE(rtol=1e-10, adjoint=mode),
        )
        run = simulate(model, rates, start, days=6, method=method)
        return jnp.sum(weights * jnp.stack([*(run[c] for c in start), *run.incidence.values()]))

    point = np.concatenate([[switch], random.uniform(0.1, 1, 4), counts])
    modes = ("forward", "reverse", diffrax.RecursiveCheckpointAdjoint())
    *ours, theirs = (jax.jit(jax.grad(total), static_argnums=1)(point, mode) for mode in modes)
    np.testing.assert_allclose(ours, [theirs] * 2, atol=1e-6 * np.abs(theirs).max())


CASES = dict(model=models(), seed=st.integers(0, 2**30), switch=st.sampled_from([2.4, 3.0, 1.0]))


@pytest.mark.slow
@settings(max_examples=20, phases=[Phase.generate])
@given(**CASES)
def test_the_modes_agree_on_many_random_models(model, seed, switch):
    check_agreement(model, seed, switch)


@pytest.mark.parametrize("method", ["ode", "sde"])
def test_the_reverse_program_is_fused_on_a_cpu_and_lowers_for_cuda(method):
    def total(betas):
        rates = dict(beta=Interpolated(np.arange(50.0), betas), gamma=0.2)
        return simulate(SIR, rates, START, days=49, method=method, replicates=20)["I"].sum()

    slopes = jax.jit(jax.grad(total))
    assert "x50xf64>" in (text := slopes.lower(np.ones(50)).as_text()) and fusion.MARK in text
    assert "50x50x" not in text  # No Jacobian.
    text = jax.export.export(slopes, platforms=["cuda"])(np.ones(50)).mlir_module()
    assert "stablehlo.while" in text and "xla_cpu" not in text and "_callback" not in text


def test_a_root_finder_that_fails_is_not_blamed_on_the_rate():
    solver = diffrax.Kvaerno3(root_find_max_steps=1)
    with pytest.raises(jaxepi.SimulationError, match="root finder"):
        simulate(SIR, dict(beta=9, gamma=0.2), START, times=[0, 9], method=ODE(solver, step=3))


def test_under_diffrax_a_rate_that_turns_negative_is_named_with_its_time():
    rate, method = Interpolated([0, 4], [0.1, -0.1]), ODE(diffrax.Dopri8())
    with pytest.raises(jaxepi.SimulationError, match=r"'exit' is negative.* at time (2|1.9999)"):
        simulate(DRAIN, dict(rate=rate), dict(A=1), times=[0, 3], method=method)


@pytest.mark.parametrize(
    "options",
    [
        dict(adjoint="backward"),
        dict(adjoint=diffrax.ImplicitAdjoint()),
        dict(solver="rk4", step=1, adjoint=diffrax.DirectAdjoint()),
    ],
)
def test_an_adjoint_that_cannot_serve_is_refused(options):
    with pytest.raises(jaxepi.InputError, match="adjoint"):
        ODE(**options)
