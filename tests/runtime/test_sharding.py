import jax
import numpy as np
import pytest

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
