"""What an accelerator runs: on a GPU if JAX has one, or else on a CPU device that poses as one."""

import itertools
import re
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi
from jaxepi import ODE, SDE, ChainBinomial, simulate
from jaxepi.inference.particle import target
from jaxepi.report import selftest
from jaxepi.runtime import devices, rows
from jaxepi.runtime.xla import fusion, primitive
from jaxepi.runtime.xla.jaxprs import evaluate
from jaxepi.simulation import call, gillespie
from jaxepi.simulation.ensemble import quantiles, result
from tests.inference.particle import exact
from tests.simulation.flows.test_together import random_model

HOST, GPU = jax.local_devices(backend="cpu")[0], jax.local_devices()[-1]
SEIR, RATES, CITY = jaxepi.seir(), dict(beta=0.6, sigma=1 / 3, gamma=0.2), dict(S=999_990, I=10)
DAILY, TOWN = ChainBinomial(step=1), dict(S=9990, I=10)
SMALL = jaxepi.sir(), dict(beta=0.8, gamma=0.25), exact.INITIAL, exact.observed()


@pytest.fixture(scope="module", autouse=True)
def posing():
    own, fused, in_chunks = devices.is_accelerator, fusion.fused, primitive._in_chunks

    def in_its_lanes(*args, lanes, **params):
        lanes = rows.lanes_that_fit(params["program"]) if devices.wide() else lanes
        return in_chunks(*args, lanes=lanes, **params)

    with pytest.MonkeyPatch.context() as patch:
        for name, module in list(sys.modules.items()):
            if name.startswith("jaxepi.") and vars(module).get("is_accelerator") is own:
                patch.setattr(module, "is_accelerator", lambda device: device == GPU)
        patch.setattr(jax, "local_devices", lambda backend=None: [[GPU, HOST][backend == "cpu"]])
        patch.setattr(fusion, "fused", lambda program: None if devices.wide() else fused(program))
        patch.setattr(primitive, "_in_chunks", in_its_lanes)
        jax.clear_caches()
        yield
    jax.clear_caches()


def on(device, function, *args, **options):
    with jax.default_device(device):
        return function(*args, **options)


def with_trips(function):
    """Its result in an accelerator's lanes, and how often a condition would go to the host."""
    tests = itertools.count()

    def noted(program, tested=False):
        def run(*args):
            if tested:
                jax.debug.callback(lambda: next(tests) and None)
            return evaluate(program, args, rule)

        return jax.make_jaxpr(run)(*program.in_avals)

    def rule(operation, args):
        name, settings = operation.name, dict(operation.settings)
        if name == fusion.MAP_ROWS:
            wide = jax.make_jaxpr(partial(primitive._on_accelerator, **settings))(*args)
            return evaluate(wide, args, rule)
        if operation.called:
            return evaluate(operation.called, args, rule)
        if name == "while":
            settings["cond_jaxpr"] = noted(settings["cond_jaxpr"], tested=True)
            settings["body_jaxpr"] = noted(settings["body_jaxpr"])
        elif name == "cond":
            settings["branches"] = tuple(noted(x, tested=True) for x in settings["branches"])
        elif name == "scan":
            settings["jaxpr"] = noted(settings["jaxpr"])
        return operation._replace(equation=operation.equation.replace(params=settings))(*args)

    program = jax.make_jaxpr(lambda: function())()
    found = jax.block_until_ready(jax.jit(lambda: evaluate(program, [], rule))())
    jax.effects_barrier()
    return found, next(tests)


def runs(initial=CITY, **options):
    found = simulate(SEIR, RATES, initial, days=160, **options)
    return found["I"], found.incidence["infection"]


def filtered():
    counts = np.round(40 * np.exp(np.arange(40) / 8))
    seen = jaxepi.Observed(counts, prevalence="I", noise=jaxepi.NegativeBinomial(3.0))
    return jaxepi.log_likelihood(SEIR, RATES, CITY | dict(I=40), seen, method=DAILY, particles=2000)


@pytest.mark.medium
@pytest.mark.parametrize(
    "work",
    [
        runs,
        partial(runs, method=SDE(step=0.5), replicates=100),
        partial(runs, method=DAILY, replicates=2000),
        partial(runs, TOWN, method="gillespie", replicates=100),
        filtered,
    ],
    ids=["ode", "sde", "binomial", "gillespie", "filter"],
)
def test_the_layout_cuts_trips_to_the_host_tenfold_and_gives_the_same_runs(work, monkeypatch):
    monkeypatch.setattr(gillespie, "FEWEST_BUSY", 10**9)  # A lane for each run, on both.
    (plain, many), (wide, few) = (on(device, with_trips, work) for device in (HOST, GPU))
    assert 0 < 10 * few <= many
    np.testing.assert_allclose(wide, plain, rtol=1e-11, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        "ode",
        ODE("rk4", step=0.25),
        SDE(step=0.25),
        ChainBinomial(step=0.25),
        "binomial",
        "gillespie",
    ],
    ids=["ode", "rk4", "sde", "chain", "binomial", "gillespie"],
)
def test_pulses_moves_schedules_and_failures_are_the_same_on_both(method):
    model, values, shares = random_model(1)
    start = {name: np.round(90 * share) for name, share in shares.items()}
    gamma = jaxepi.PerReplicate(np.r_[-1, np.linspace(0.1, 0.9, 19)])
    values |= dict(beta=jaxepi.Decay(0.9, 0.1, 2.0), gamma=gamma, size=90)
    values |= dict(sigma=0.0 if method == "gillespie" else 0.3)

    def run():
        return simulate(model, values, start, times=[0, 0.25, 2, 2.5, 7], method=method)._path

    here, there = (on(device, jax.jit(run)) for device in (HOST, GPU))
    assert (there.status != 0).tolist() == [True] + [False] * 19
    # The SDE takes the root of what rounding leaves in an empty compartment.
    jax.tree.map(partial(np.testing.assert_allclose, rtol=0, atol=1e-7), there, here)


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", ["forward", "reverse"])
def test_gradients_are_the_same_on_both(adjoint):
    def peaks(beta):
        method = ODE(adjoint=adjoint)
        return simulate(SEIR, RATES | dict(beta=beta), CITY, days=90, method=method)["I"].max(1)

    slope = jax.jit(jax.grad(lambda beta: peaks(beta).sum()))
    here, there = (on(device, slope, np.linspace(0.5, 0.9, 20)) for device in (HOST, GPU))
    np.testing.assert_allclose(there, here, rtol=1e-9)


def test_only_large_batches_go_to_the_accelerator_unless_the_user_chose():
    def place(count):
        return simulate(SEIR, RATES, CITY, days=2, replicates=count)["I"].devices()

    many = devices.LEAST_WIDE
    assert [place(None), place(many)] == [{HOST}, {GPU}]
    assert [on(GPU, place, None), on("cpu", place, many)] == [{GPU}, {HOST}]


@pytest.mark.medium
def test_summaries_are_reduced_on_the_device_in_blocks_that_its_memory_sets(monkeypatch):
    seen, add = [], quantiles.Binned.add
    monkeypatch.setattr(quantiles.Binned, "add", lambda *x: (seen.append(x[1]), add(*x)))
    monkeypatch.setattr(result, "_MOST_HELD_BYTES", 0)
    monkeypatch.setattr(call, "block_bytes", lambda: 1000 * 7 * 31 * 8)
    options = dict(days=30, method=DAILY, replicates=2500, keep=lambda run: run["I"][5] > 8)
    there = on(GPU, jaxepi.summarize, SEIR, RATES, TOWN, **options)
    assert [(len(x), x.devices()) for x in seen[::7]] == [(n, {GPU}) for n in (834, 834, 832)]
    here = on(HOST, jaxepi.summarize, SEIR, RATES, TOWN, **options)
    assert there.to_xarray().identical(here.to_xarray())
    run = partial(simulate, SEIR, RATES, TOWN, days=30, method=DAILY, replicates=2500)
    np.testing.assert_array_equal(on(GPU, run)["I"], on(HOST, run)["I"])


@pytest.mark.medium
def test_a_reverse_gradient_takes_the_lanes_that_fit(monkeypatch):
    monkeypatch.setattr(devices, "block_bytes", lambda: 2**27)  # An eighth of the device.

    def last(betas):
        rates = RATES | dict(beta=jaxepi.Interpolated(np.arange(20.0), jaxepi.PerReplicate(betas)))
        return simulate(SEIR, rates, CITY, times=[0, 19])["R"].sum()

    program = on(GPU, lambda: jax.jit(jax.grad(last)).lower(np.ones((8192, 20))).compile())
    assert 2**27 < program.memory_analysis().temp_size_in_bytes < 2**30


@pytest.mark.medium
def test_a_search_runs_all_its_filters_in_one_call(monkeypatch):
    calls, run = [], target.run_sharded
    monkeypatch.setattr(target, "run_sharded", lambda *x: (calls.append(x), run(*x))[1])
    problem, none = jaxepi.ModelProblem(*SMALL, 0, DAILY), np.zeros(0)
    known = target.Target.of(problem, problem._unconstrained, none, none)

    def estimates(particles, known, key, common, row):
        dynamics = target.Dynamics.at(known.likelihood, {})
        return dynamics.estimate(key, known.schedule, particles).log_likelihood

    def each():
        filters = target.Filters(known, jax.random.key(0), 2048)
        return filters.each(estimates, 2048, None, np.zeros((8, 1)))

    there = each()
    assert len(calls) == 1
    np.testing.assert_allclose(there, on("cpu", each), rtol=1e-12)
    assert len(calls) == 5


@pytest.mark.parametrize("adjoint", ["forward", "reverse"])
def test_matrix_products_ask_for_full_precision(adjoint):
    model = jaxepi.stratify(jaxepi.sir(), dict(age=range(16)))
    start = dict(S=np.full(16, 990), I=np.ones(16))

    def last(contacts):
        rates = dict(beta=0.5, gamma=0.2, contacts=contacts)
        return simulate(model, rates, start, days=9, method=ODE(adjoint=adjoint))["R"].sum()

    traced = jax.jit(jax.grad(last)).trace(jnp.eye(16))
    products = re.findall(r"dot_general.*", traced.lower(lowering_platforms=("cuda",)).as_text())
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.medium
@pytest.mark.parametrize("method", ["gillespie", DAILY], ids=["gillespie", "chain"])
def test_in_float32_nobody_is_lost_and_no_empty_flow_fires(method):
    """A kernel that rounded a sum anew would err about once in ten million events."""
    count = 100 if GPU.platform == "cpu" else 100_000
    with jax.enable_x64(False):
        runs = on(GPU, simulate, SEIR, RATES, TOWN, days=160, method=method, replicates=count)
    counts = np.array([runs[name] for name in "SEIR"])
    assert counts.min() == 0 and (counts.sum(0) == 10_000).all()
    np.testing.assert_array_equal(np.cumsum(runs.incidence["recovery"], 1), counts[3])


@pytest.mark.slow
def test_the_self_test_passes_in_an_accelerators_layout():
    assert [row["result"] for row in on(GPU, list, selftest.results())] == ["ok"] * 18
