import re
from functools import partial

import jax
import numpy as np
import pytest

import jaxepi
from jaxepi.runtime import sharding
from jaxepi.runtime.batching import PerReplicate, map_replicates
from jaxepi.runtime.sharding import run_sharded


def scaled(factor, tree):
    return map_replicates(lambda row: factor * row["x"] + row["shared"], tree)


@pytest.mark.parametrize("count", [1, 2, 7])
def test_rows_come_back_in_order_whether_or_not_they_share_evenly(count):
    tree = dict(x=PerReplicate(np.arange(count) * 1.0), shared=np.array([0.0, 0.5]))
    expected = 3 * np.arange(count)[:, None] + [0, 0.5]
    np.testing.assert_array_equal(run_sharded(scaled, 3, tree), expected)


def test_a_batch_uses_every_device_except_inside_a_transformation():
    def call(x):
        return run_sharded(scaled, 3, dict(x=PerReplicate(x), shared=0.0))

    assert len(call(np.arange(8.0)).devices()) == 2
    assert len(jax.jit(call)(np.arange(8.0)).devices()) == 1
    np.testing.assert_array_equal(jax.grad(lambda x: call(x).sum())(np.arange(8.0)), np.full(8, 3))


def test_no_device_waits_for_another_when_the_rows_do_not_share_evenly(monkeypatch):
    """XLA aborts the process if one waits a minute, as it would for a long Gillespie run."""
    texts, run = [], sharding.run_compiled

    def noting(function, settings, tree, width):
        texts.append(jax.jit(partial(function, settings)).lower(tree).compile().as_text())
        return run(function, settings, tree, width)

    monkeypatch.setattr(sharding, "run_compiled", noting)
    rates = dict(beta=np.array([0.1, 0.5, 0.9]), gamma=0.2)
    found = jaxepi.simulate(jaxepi.sir(), rates, dict(S=99, I=1), days=9, method="gillespie")
    assert found["I"].shape == (3, 10) and len(found["I"].devices()) == 1
    assert len(texts) == 1 and not re.search(r"all-(gather|reduce|to-all)|collective", texts[0])


def test_a_default_device_is_respected():
    tree = dict(x=PerReplicate(np.arange(8.0)), shared=0.0)
    with jax.default_device(second := jax.devices()[1]):
        assert run_sharded(scaled, 3, tree).devices() == {second}
