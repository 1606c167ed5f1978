"""A confidence level that is passed as `alpha` is taken as given, with a warning."""

import numpy as np
import pytest
from scipy import stats

from hdrm import RepeatedMeasuresDesign as Design
from hdrm import simulation
from tests.support import warns

X = np.random.default_rng(0).normal(size=(20, 3))
DESIGN = Design(X, np.arange(20) // 10)
MISTAKEN = r"alpha=0.95 .* 5%.* 95% .* alpha=0.05\."


def test_the_interval_is_still_the_one_that_was_asked_for():
    with warns("confidence_as_alpha", match=MISTAKEN) as caught:
        row = DESIGN.test("group", method="welch").conf_int(0.95).iloc[0]
    assert [warning.filename for warning in caught] == [__file__]
    welch = stats.ttest_ind(X[:10].mean(axis=1), X[10:].mean(axis=1), equal_var=False)
    np.testing.assert_allclose(row[["lower", "upper"]], welch.confidence_interval(0.05))


def rate(alpha=0.05):
    scenario = simulation.Scenario([20, 20], 3)
    return simulation.rejection_rate(scenario, alpha=alpha, n_simulations=10, rng=0)


CALLS = {
    "rejection_rate": rate,
    "conf_int of a rate": lambda alpha: rate().conf_int(alpha),
    "mean_table": lambda alpha: DESIGN.mean_table(alpha=alpha),
    "plot_profiles": lambda alpha: DESIGN.plot_profiles(alpha=alpha),
    "locate": lambda alpha: DESIGN.locate("group", alpha=alpha, n_resamples=99, rng=0),
    "conf_int": lambda alpha: DESIGN.test("group").conf_int(alpha),
    "conf_region": lambda alpha: DESIGN.test("zero").conf_region(alpha),
    "plot_distribution": lambda alpha: DESIGN.test("group").plot_distribution(alpha),
}


@pytest.mark.parametrize("name", CALLS)
def test_only_an_alpha_above_a_half_gets_the_warning(name, recwarn):
    if name.startswith("plot"):
        pytest.importorskip("matplotlib")
    CALLS[name](0.5)
    assert not recwarn.list
    with warns("confidence_as_alpha", match=MISTAKEN):
        CALLS[name](0.95)
