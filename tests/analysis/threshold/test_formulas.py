import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxepi import InputError, JaxepiWarning, analysis


def exponential(a):
    return jnp.exp(-0.2 * a)


def test_constant_infectivity_and_exponential_survival_give_beta_over_gamma():
    def number(gamma):
        return analysis.r0_from_infectivity(lambda a: 0.5, lambda a: jnp.exp(-gamma * a))

    gamma = np.array([1e-4, 0.2, 30.0])
    found, slopes = jax.jit(jax.vmap(jax.value_and_grad(number)))(gamma)
    np.testing.assert_allclose([found, slopes], [0.5 / gamma, -0.5 / gamma**2], rtol=1e-9)


def test_a_window_of_infectivity_is_exact_with_its_jumps_and_warns_without():
    def window(a):
        return jnp.where((a > 2) & (a < 7), 0.5, 0)

    found = analysis.r0_from_infectivity(window, exponential, jumps=[2, 7])
    assert found == pytest.approx(2.5 * (np.exp(-0.4) - np.exp(-1.4)), rel=1e-10)
    with pytest.warns(JaxepiWarning, match="`jumps`"):
        analysis.r0_from_infectivity(window, exponential)


def test_the_susceptible_share_and_the_mean_age_give_r0():
    assert analysis.r0_from_susceptibles(0.0625) == 16
    np.testing.assert_allclose(analysis.r0_from_age(70, [5, 14]), [14, 5])


MISTAKES = {
    "no finite R0": lambda: analysis.r0_from_infectivity(lambda a: 0.5, lambda a: 1 / (1 + a)),
    "between 0 and 1": lambda: analysis.r0_from_infectivity(exponential, lambda a: 2.0),
    "must be functions": lambda: analysis.r0_from_infectivity(0.5, exponential),
    "Use jax.numpy": lambda: analysis.r0_from_infectivity(lambda a: 0.5, lambda a: np.exp(-a)),
    "at most 1": lambda: analysis.r0_from_susceptibles(7),
    "at most the life expectancy": lambda: analysis.r0_from_age(5, 70),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_impossible_input_is_refused(message):
    with pytest.raises(InputError, match=message):
        MISTAKES[message]()
