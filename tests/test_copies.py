"""Models and results pass through `copy`, `pickle` and other processes, and then are let go."""

import copy
import gc
import multiprocessing
import pickle
import weakref

import cloudpickle
import jax.extend
import joblib
import numpy as np
import pytest

import jaxepi
from jaxepi import Flow, Model
from tests.test_saved import VARIANTS

RATES, START = dict(beta=0.9, gamma=0.3), dict(S=990, I=10)


def declared(scale=1):
    infection = Flow("S", "I", lambda t, x, p: scale * p.beta * x.I / x.N, new_infection=True)
    flows = dict(infection=infection, recovery=Flow("I", "R", lambda t, x, p: p.gamma))
    return Model(flows, RATES.keys())


def pickled(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.parametrize(
    "model",
    [
        *(getattr(jaxepi, name)() for name in ("si", "sis", "sird", "influenza", "smallpox")),
        jaxepi.seir(infectious_stages=3),
        jaxepi.stratify(jaxepi.sir(), dict(age=["a", "b"])),
    ],
    ids=lambda model: model.name,
)
def test_a_model_of_the_catalogue_needs_only_plain_pickle(model):
    assert pickled(model).equations() == copy.deepcopy(model).equations() == model.equations()


def test_a_model_with_lambdas_passes_through_cloudpickle_and_stays_frozen():
    model = cloudpickle.loads(cloudpickle.dumps(declared(2)))
    assert jaxepi.r0(model, RATES, START) == pytest.approx(6)
    with pytest.raises(TypeError):
        model.flows["more"] = None


@pytest.mark.filterwarnings("ignore::jaxepi.errors.JaxepiWarning")
@pytest.mark.slow
@pytest.mark.parametrize("variant", VARIANTS)
def test_every_kind_of_result_is_copied_whole_and_still_simulates(variant):
    for result in VARIANTS[variant]():
        for other in (pickled(result), copy.deepcopy(result)):
            assert other.to_xarray().identical(result.to_xarray()) and repr(other) == repr(result)
            if isinstance(result, jaxepi.Fit | jaxepi.Posterior):
                which = {} if result._groups() is None else dict(group="a")
                np.testing.assert_array_equal(*(x.simulate(**which)["I"] for x in (other, result)))
            if isinstance(result, jaxepi.Filtered):
                more = jaxepi.Observed([41], [4], prevalence="I", noise=jaxepi.Poisson())
                assert other.update(more).log_likelihood == result.update(more).log_likelihood


@pytest.mark.slow
def test_models_and_runs_pass_through_multiprocessing_and_joblib():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        run = pool.apply(jaxepi.simulate, (jaxepi.sir(), RATES, START), dict(days=9))
    task = joblib.delayed(jaxepi.simulate)(declared(), RATES, START, days=9)
    (other,) = joblib.Parallel(2)([task])
    here = jaxepi.simulate(jaxepi.sir(), RATES, START, days=9)
    np.testing.assert_allclose([run["I"], other["I"]], [here["I"]] * 2, rtol=1e-4)


def solve_a_fresh_model():
    jaxepi.simulate(model := declared(), RATES, START, days=2, method=jaxepi.ODE("euler", step=1))
    return model


def solve_a_fresh_lambda():
    rates = RATES | dict(beta=lambda t: 0.9 + 0 * t)
    jaxepi.simulate(jaxepi.sir(), rates, START, days=2, method=jaxepi.ODE("euler", step=1))
    return rates["beta"]


def analyse_a_fresh_model():
    jaxepi.r0(model := declared(), RATES, START)
    return model


@pytest.mark.parametrize(
    "use",
    [
        solve_a_fresh_model,
        solve_a_fresh_lambda,
        pytest.param(analyse_a_fresh_model, marks=pytest.mark.slow),
    ],
)
@pytest.mark.medium
def test_programs_are_let_go_with_the_code_that_they_came_from(use):
    def programs_after_one_more():
        code = weakref.ref(use())
        gc.collect()
        assert code() is None
        return len(jax.extend.backend.get_backend().live_executables())

    counts = [programs_after_one_more() for _ in range(4)]
    assert counts[-1] <= counts[1]
