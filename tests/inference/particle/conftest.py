import jax
import jax.numpy as jnp
import pytest

from jaxepi.inference.particle import bootstrap


@pytest.fixture
def wrongly_normalised(monkeypatch):
    """A filter that averages the weights of the surviving particles alone."""
    right = bootstrap.resampled

    def wrong(key, log_weights, stop):
        found, alive = right(key, log_weights, stop), jnp.isfinite(log_weights).mean()
        extra = -jnp.log(jnp.maximum(alive, 1e-9)).astype(log_weights.dtype)
        return found._replace(log_likelihood=found.log_likelihood + extra)

    monkeypatch.setattr(bootstrap, "resampled", wrong)
    jax.clear_caches()
    yield
    jax.clear_caches()
