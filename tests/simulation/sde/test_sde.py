import diffrax
import jax
import numpy as np
import pytest
from scipy import stats

import jaxepi
from jaxepi import SDE, InputError, JaxepiWarning, Steps, simulate
from tests.random.goodness import RARE
from tests.simulation import laws
from tests.simulation.test_gillespie import ARRIVALS, SCHOOL, SIR

RUNS = 8000


def sir(initial, parameters=SCHOOL, **options):
    options = dict(times=[0, 2, 4, 8], method="sde", replicates=RUNS) | options
    return simulate(SIR, parameters, initial, **options)


def test_demographic_noise_gives_the_moments_of_the_jump_process():
    runs = sir(dict(I=10_000))
    survival = np.exp(-0.45 * np.array([2, 4, 8]))
    left = np.asarray(runs["I"])[:, 1:]
    laws.assert_mean(left, 10_000 * survival, bias=2e-3)
    # Holding the noise through a step is wrong by about half of rate times step, here 2%.
    laws.assert_mean((left - left.mean(0)) ** 2, 10_000 * survival * (1 - survival), bias=0.03)
    assert all(stats.pearsonr(left[:-k, 0], left[k:, 0]).pvalue > RARE for k in (1, 128))


def test_large_population_means_approach_the_ode():
    initial = dict(S=10**8 - 10**6, I=10**6)
    exact = simulate(SIR, SCHOOL, initial, times=[0, 2, 4, 8])["I"]
    # Heun's own error at the default step is about (0.12² / 6) for each of the e-folds.
    laws.assert_mean(sir(initial)["I"], exact, bias=0.01)


def test_one_infective_can_die_out_for_good_and_nothing_goes_negative():
    runs = sir(dict(S=762, I=1))
    counts = np.array([runs[name] for name in "SIR"])
    assert counts.min() == 0
    np.testing.assert_allclose(counts.sum(0), 763, rtol=1e-13)
    np.testing.assert_allclose(runs.cumulative["recovery"], runs["R"], atol=1e-9)
    extinct = counts[1, :, 1] == 0
    assert 0.1 < extinct.mean() < 0.5 and not counts[1, extinct, 2:].any()


@pytest.mark.slow
def test_additive_noise_gives_the_ornstein_uhlenbeck_law_and_stays_above_zero():
    def run(amplitude, start):
        engine = SDE(diffrax.Euler(), step=0.01, noise=dict(X=amplitude))
        parameters = dict(a=0.5 * start, b=0.5)
        runs = simulate(ARRIVALS, parameters, dict(X=start), days=2, method=engine, replicates=RUNS)
        return np.asarray(runs["X"])[:, 2]

    for amplitude in (3.0, 0.5):
        law = stats.norm(100, amplitude * np.sqrt(1 - np.exp(-2)))
        assert stats.kstest(run(amplitude, 100), law.cdf).pvalue > RARE
    assert run(3.0, 0.1).min() == 0


def test_a_pulse_inside_a_step_is_not_missed_and_its_time_has_a_gradient():
    def arrived(end):
        parameters = dict(a=Steps([0.42, end], [0.0, 1000.0, 0.0]), b=0)
        return simulate(ARRIVALS, parameters, {}, days=1, method=SDE(noise={}))["X"][1]

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(arrived))(0.45), (30, 1000))


@pytest.mark.slow
def test_the_gradient_along_a_path_matches_differences():
    @jax.jit
    @jax.value_and_grad
    def removed(beta):
        return sir(dict(S=9900, I=100), SCHOOL | dict(beta=beta), replicates=None)["R"][2]

    difference = (removed(1.66 + 1e-6)[0] - removed(1.66 - 1e-6)[0]) / 2e-6
    assert removed(1.66)[1] == pytest.approx(float(difference), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("key", range(12))
def test_a_replicate_is_the_same_in_another_batch_and_grid_and_to_rounding_alone(key):
    def last(**options):
        return np.ravel(sir(dict(S=9900, I=100), key=key, **options)["I"][..., -1])[0]

    other_grid = [0, 0.33, 8]
    assert last(times=other_grid, replicates=16 * jax.device_count()) == last()
    assert last(times=other_grid, replicates=None) == last(replicates=None)
    # A share of under 16 runs one by one, in scalar code that rounds otherwise than vector code.
    assert last(replicates=None) == pytest.approx(last(), rel=1e-14, abs=0)


def test_fractions_and_rates_too_fast_for_the_step_get_warnings():
    with pytest.warns(JaxepiWarning, match="looks like fractions"):
        sir(dict(S=0.99, I=0.01))
    with pytest.warns(JaxepiWarning, match=r"starts at 50 a day.*`step` of 0\.004"):
        assert np.isfinite(sir(dict(S=99, I=10), dict(beta=1, gamma=50))["I"]).all()


def test_wrong_settings_are_refused():
    for options in (dict(step=-1), dict(noise="white"), dict(solver=diffrax.Kvaerno3())):
        with pytest.raises(InputError, match=next(iter(options))):
            jaxepi.SDE(**options)
    for noise, message in [
        (dict(Q=1), "Unknown"),
        (dict(I=-1), "negative"),
        (dict(I=[1, 2]), "one"),
    ]:
        with pytest.raises(InputError, match=message):
            sir(dict(S=99, I=1), method=SDE(noise=noise))
