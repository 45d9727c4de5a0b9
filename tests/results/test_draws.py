import blackjax
import numpy as np
import pytest
from scipy import signal, stats

import jaxepi


def chains(memory, shape=(4, 2000)):
    return signal.lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=shape))


def test_draws_are_named_summarised_and_plotted():
    values = dict(a=chains(0), b=5 + chains(0, (4, 2000, 2)))
    draws = jaxepi.Draws(values, level=0.9)
    table = draws.table()
    assert table.index.tolist() == ["a", "b[0]", "b[1]"] and "90% intervals" in repr(draws)
    np.testing.assert_array_equal(draws["b[1]"], values["b"][..., 1])
    np.testing.assert_allclose(
        table.loc["a", ["lower", "upper"]].tolist(), np.quantile(values["a"], [0.05, 0.95])
    )
    assert draws.plot().axes and draws.plot("marginals").axes
    assert draws.to_arviz().posterior["a"].shape == (4, 2000)


def test_the_effective_size_is_blackjaxs_on_the_ranks_of_split_chains():
    values = chains(0.6)
    halves = np.concatenate(np.split(values, 2, axis=1))
    scores = stats.norm.ppf((stats.rankdata(halves).reshape(8, -1) - 3 / 8) / (halves.size + 1 / 4))
    found = jaxepi.Draws(dict(a=values)).table().loc["a", "ess"]
    assert found == pytest.approx(
        float(blackjax.diagnostics.effective_sample_size(scores)), rel=0.01
    )
    assert found == pytest.approx(8000 * 0.4 / 1.6, rel=0.15)


def test_the_plotted_autocorrelation_is_that_of_an_autoregression():
    lines = jaxepi.Draws(dict(a=chains(0.7, (4, 20_000)))).plot("autocorrelation").axes[0].lines
    mean = np.mean([line.get_ydata() for line in lines[:4]], axis=0)
    assert mean == pytest.approx(0.7 ** np.arange(51), abs=0.025)


def test_chains_that_disagree_are_warned_of_and_the_warning_is_kept():
    with pytest.warns(jaxepi.JaxepiWarning):
        draws = jaxepi.Draws(dict(a=chains(0) + np.arange(4)[:, None]))
    assert "R-hat" in " ".join(draws.warnings)


@pytest.mark.parametrize("values", [[1, 2], dict(a=np.ones(9)), dict(a=np.ones((2, 3))), {}])
def test_wrong_shapes_are_named(values):
    with pytest.raises(jaxepi.InputError, match=r"\(chain, draw, ...\)"):
        jaxepi.Draws(values)
