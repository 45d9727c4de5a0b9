"""Random models that have moves, people a day, pulses, noise and stages at once."""

import jax
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import jaxepi
from jaxepi import SDE, ChainBinomial, Flow, Model, Pulse, simulate
from tests.simulation.laws import assert_mean

ENGINES = dict(
    ode="ode", sde=SDE(step=0.02), binomial=ChainBinomial(step=0.01), gillespie="gillespie"
)


def random_model(seed):
    random = np.random.default_rng(seed)

    def ends():
        return map(str, random.choice(list("SIRV"), 2, replace=False))

    flows = dict(
        infection=Flow(
            "S", "I", lambda t, x, p: p.beta * x.I / x.N, new_infection=True, noise="sigma"
        ),
        recovery=Flow("I", "R", lambda t, x, p: p.gamma),
        other=Flow(*ends(), lambda t, x, p: p.gamma / 3),
        doses=Flow("S", "V", lambda t, x, p: p.size * 0.1, per_capita=False),
        more=Flow(*ends(), lambda t, x, p: p.size * 0.05, per_capita=False),
        drive=Pulse(*ends(), [0, 2], people=lambda t, x, p: p.size * 0.3),
        cull=Pulse(*ends(), [2, 3], share=lambda t, x, p: 0.4),
    )
    model = Model(flows, ("beta", "gamma", "size"), compartments=list("SIRV"))
    model = jaxepi.stratify(model, dict(age=list("abc")), moves="moves")
    model = jaxepi.staged(model, I=int(random.integers(1, 3)))
    moves = random.random((3, 3)) * (random.random((3, 3)) < 0.5)
    values = dict(beta=random.random(), gamma=0.3, contacts=random.random((3, 3)), moves=moves)
    return model, values, {name: random.integers(0, 4, 3) / 3 + (name == "S") for name in "SIRV"}


def check(seed, name):
    model, values, shares = random_model(seed)

    def run(size, method, sigma=0.0):
        start = {name: np.round(size * share) for name, share in shares.items()}
        inputs = model, values | dict(size=size, sigma=sigma), start
        return simulate(*inputs, days=5, method=method, replicates=30)

    small = run(6, ENGINES[name], sigma=0.0 if name == "gillespie" else 0.3)
    counts = np.stack([small[compartment] for compartment in model.compartments])
    totals = counts.sum((0, 3))
    assert counts.min() >= 0 and (name in ("ode", "sde") or (counts % 1 == 0).all())
    np.testing.assert_allclose(totals, totals[0, 0], rtol=1e-7)
    for compartment in model.compartments:
        signs = {
            n: (f.target == compartment) - (f.source == compartment) for n, f in model.flows.items()
        }
        net = sum(sign * small.incidence[flow] for flow, sign in signs.items())
        np.testing.assert_allclose(net[:, 1:], np.diff(small[compartment], axis=1), atol=1e-5)
    size = 3000 if name == "gillespie" else 3e6
    large, limit = run(size, ENGINES[name]), run(size, jaxepi.ODE("rk4", step=0.002))
    for compartment in "SIRV":
        assert_mean(
            1 + large[compartment][:, -1] / size, 1 + limit[compartment][0, -1] / size, 0.004
        )


@pytest.mark.slow
def test_a_random_model_conserves_people_and_approaches_the_ode():
    check(0, "binomial")


@pytest.mark.slow
@settings(max_examples=5, phases=[Phase.generate])
@given(st.integers(0, 2**30))
def test_every_engine_does_so_on_random_models(seed):
    for name in ENGINES:
        check(seed, name)


@pytest.mark.slow
@pytest.mark.parametrize("name", ENGINES)
def test_the_programs_lower_for_cuda(name):
    model, values, shares = random_model(1)
    start = {name: np.round(30 * share) for name, share in shares.items()}

    def run(beta):
        given = values | dict(beta=beta, size=30, sigma=0.0)
        return simulate(model, given, start, days=2, method=ENGINES[name], replicates=4)["I"]

    assert jax.jit(run).trace(0.5).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.medium
def test_each_feature_shows_in_the_equations_and_the_diagram_and_is_saved(tmp_path):
    model, values, shares = random_model(0)
    text = model.equations()
    for part in (
        "noise(sigma)",
        "(S > 0)",
        "rowsum(moves) * S",
        "(S @ moves)",
        "at t = 0, 2: min(",
    ):
        assert part in text
    assert r"\mathrm{at}\ t = 2, 3" in model.equations(latex=True)
    labels = " ".join(label.get_text() for label in model.diagram().axes[0].texts)
    assert all(part in labels for part in ("noise", "a day", "moves", "at 0, 2"))
    start = {name: np.round(6 * share) for name, share in shares.items()}
    options = dict(days=5, method=ENGINES["binomial"], replicates=30)
    run = simulate(model, values | dict(size=6, sigma=0.3), start, **options)
    run.save(tmp_path / "run.nc")
    loaded = jaxepi.load(tmp_path / "run.nc")
    np.testing.assert_array_equal(loaded["I"], run["I"])
    np.testing.assert_array_equal(loaded.incidence["moves_I_in"], run.incidence["moves_I_in"])
