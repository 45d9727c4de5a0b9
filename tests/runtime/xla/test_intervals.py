import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxepi.runtime.xla import intervals

MATRIX = np.array([[1.0, -2], [0.5, 3]])
FUNCTIONS = dict(
    decay=lambda t: 2 * jnp.exp(-0.3 * jnp.maximum(t - 1, 0)),
    waves=lambda t: jnp.cos(3 * t) * jnp.sin(t + 1) - t,
    spike=lambda t: jnp.exp(-(((t - 0.5) / 1e-3) ** 2)),
    pulse=lambda t: jnp.where((t > 0.5) & ~(t >= 0.501), 9.0, 1.0),
    weekdays=lambda t: 1.0 * (t % 1.4 < 1) + jnp.floor(t) * (jnp.floor(t) != 2),
    pole=lambda t: 1 / (t - 0.123) + (t + 0.321) ** -2,
    powers=lambda t: jnp.abs(t) ** 1.5 + 2.0**t + t**3 + jnp.sqrt(t * t) + jnp.log1p(t**2),
    logistic=lambda t: jax.nn.sigmoid(-5 * t) + jnp.tanh(t) + jnp.clip(t, -1, 1),
    mixing=lambda t: (jnp.stack([t, -t * t]) @ MATRIX * jnp.cos(t))[1],
)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_bounds_hold_every_value_and_close_in_as_the_box_shrinks(name, monkeypatch):
    monkeypatch.delattr(intervals, "_sampled")
    function, random = FUNCTIONS[name], np.random.default_rng(0)
    low = random.uniform(-4, 4, 400)
    high = low + np.r_[10 ** random.uniform(-3, 0.8, 300), np.full(100, 1e-9)]

    def bounds_and_values(low, high):
        values = jax.vmap(function)(jnp.linspace(low, high, 3001))
        return *intervals.enclose(function, low, high), values.min(), values.max()

    below, above, least, most = jax.device_get(jax.jit(jax.vmap(bounds_and_values))(low, high))
    slack = 1e-11 * (1 + np.abs(least) + np.abs(most))
    assert (below <= least + slack).all() and (above >= most - slack).all()
    np.testing.assert_allclose(above[300:], below[300:], rtol=1e-5, atol=1e-5)


def test_a_function_with_no_rule_is_sampled_with_a_margin():
    def function(t):
        return jnp.interp(t, jnp.array([0, 0.3, 1]), jnp.array([1.0, 2, 1]))

    below, above = jax.jit(lambda: intervals.enclose(function, 0.0, 1.0))()
    assert 0 < below < 1 and 2 < above < 3
