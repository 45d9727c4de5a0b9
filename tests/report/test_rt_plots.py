import io
from functools import partial

import numpy as np
import pytest

from jaxepi import Cases, InputError, estimate_rt

pytestmark = pytest.mark.filterwarnings("ignore::jaxepi.errors.JaxepiWarning")

GIVEN = [0, 0.5, 0.5]
cori = partial(estimate_rt, method="cori")


def test_the_cases_stand_above_rt_and_its_line_at_one():
    estimate = cori(np.arange(1.0, 31), GIVEN)
    above, below = estimate.plot().axes
    assert above.collections[0].get_paths()[0].vertices[:, 1].max() == 30
    curve, threshold = below.lines
    np.testing.assert_array_equal(curve.get_ydata(), estimate.value)
    assert list(threshold.get_ydata()) == [1, 1]
    assert above.get_shared_x_axes().joined(above, below)


def test_windows_that_return_the_prior_are_drawn_apart():
    estimate = cori(np.r_[np.full(20, 9), np.zeros(30)], GIVEN)
    trusted, doubtful, _ = estimate.plot().axes[1].lines
    assert np.isnan(trusted.get_ydata()[-1])
    assert doubtful.get_ydata()[-1] == pytest.approx(5)
    assert "unreliable" in doubtful.get_label()


def test_each_group_gets_a_panel_under_its_name_as_written():
    dates = np.datetime64("2020-03-01") + np.arange(20)
    cases = Cases(np.outer([5, 0, 9], np.ones(20)), dates, groups=[r"$\x$", "none", "b"])
    estimate = cori(cases, GIVEN)
    figure = estimate.plot()
    figure.savefig(io.BytesIO(), dpi=30)
    assert [axes.get_title() for axes in figure.axes] == [r"\$\x\$", "none", "b"]
    assert figure.axes[1].texts[0].get_text() == "no estimate"
    assert [axes.get_title() for axes in estimate.plot(groups=["b"]).axes] == ["b"]
    with pytest.raises(InputError, match="Unknown group"):
        estimate.plot(groups=["c"])


def test_a_large_batch_shows_its_largest_groups_and_says_so():
    figure = cori(np.outer(np.arange(50), np.ones(12)), GIVEN).plot()
    assert [axes.get_title() for axes in figure.axes] == [str(row) for row in range(14, 50)]
    assert figure.get_suptitle() == "The 36 of 50 groups with the most cases"
