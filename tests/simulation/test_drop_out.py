"""`simulation.drop_out`, and simulated studies that take values as missing at random."""

import numpy as np
import pytest

from hdrm import HDRMError, RepeatedMeasuresDesign, simulation
from tests.support import f_numbers, quiet

pytestmark = quiet


def scenario(sizes, missing, n_measurements=5, **options):
    covariance = simulation.autoregressive(0.7)
    return simulation.Scenario(
        sizes, n_measurements, covariance=covariance, missing=missing, **options
    )


def test_dropout_is_monotone_with_each_groups_own_share_and_dependence():
    missing = simulation.drop_out([0.2, 0.4, 0.3], [1, -1, 0])
    x = scenario([4000] * 3, missing, means=np.arange(5) * 9).sample(0).reshape(3, 4000, 5)
    is_missing = np.isnan(x)
    assert not is_missing[:, :, 0].any()
    assert (np.diff(is_missing.astype(int), axis=2) >= 0).all()
    np.testing.assert_allclose(is_missing[:, :, -1].mean(axis=1), [0.2, 0.4, 0.3], atol=0.025)
    # For a rare event, a logistic slope of 1 moves a normal mean by nearly 1.
    of_dropouts = [group[left[:, 1], 0].mean() for group, left in zip(x, is_missing, strict=True)]
    np.testing.assert_allclose(of_dropouts, [0.9, -0.8, 0], atol=0.2)


def test_subjects_leave_all_other_factors_at_once_and_along_the_order_of_the_visits():
    within = {"week": [8, 1, 4], "dose": [1, 2]}
    is_missing = np.isnan(scenario(50, simulation.drop_out(0.5, visits="week"), within).sample(0))
    assert (is_missing[:, :, 0] == is_missing[:, :, 1]).all()
    n_left = is_missing[:, :, 0].sum(axis=0)
    assert n_left[0] > n_left[2] > n_left[1] == 0
    with pytest.raises(HDRMError, match="visits='week'"):
        scenario(50, simulation.drop_out(0.5), within)


@pytest.mark.parametrize(
    ("mechanism", "asked", "used"),
    [
        (simulation.drop_out(0.3, 1), None, "mar"),
        (simulation.drop_out(0.3, 1), "keep", "keep"),
        (0.1, None, "keep"),
        (0.1, "mar", "mar"),
    ],
)
def test_a_study_is_the_design_of_its_sample(mechanism, asked, used):
    population = scenario([15, 15], mechanism)
    expected = RepeatedMeasuresDesign(population.sample(3), np.arange(30) // 15, missing=used)
    found = population.generate(3, missing=asked)
    np.testing.assert_allclose(
        f_numbers(found.test("identical")), f_numbers(expected.test("identical"))
    )


@pytest.mark.parametrize("sizes", [[6], [4, 4], [4, 9, 4]])
def test_every_study_can_be_tested(sizes):
    population = scenario(sizes, simulation.drop_out(0.95, 3))
    pvalues = simulation.rejection_rate(population, "flat", n_simulations=20, rng=0).pvalues
    assert len(set(pvalues[np.isfinite(pvalues)])) > 15


def test_mar_holds_the_level_where_keep_does_not():
    population = scenario([60, 60], simulation.drop_out(0.4, [2, -2]))
    mar, keep = (
        simulation.rejection_rate(population, "identical", n_simulations=200, rng=0, missing=name)
        for name in ("mar", "keep")
    )
    assert mar.conf_int()[0] < 0.05 < keep.conf_int()[0]


def test_dropout_raises_the_sample_size():
    means = [np.zeros(5), np.linspace(0, 1.2, 5)]
    complete, incomplete = (
        simulation.sample_size(
            scenario([8, 8], mechanism, means=means),
            "interaction",
            method="welch",
            n_simulations=60,
            rng=0,
        )
        for mechanism in (0, simulation.drop_out(0.6, 1))
    )
    assert incomplete.nobs > 1.3 * complete.nobs


def test_bad_arguments_are_named():
    with pytest.raises(HDRMError, match="share must be"):
        scenario([8, 8], simulation.drop_out(30))
    with pytest.raises(HDRMError, match="dependence"):
        scenario([8, 8], simulation.drop_out(0.3, [1, 2, 3]))
    with pytest.raises(HDRMError, match="missing must be"):
        scenario([8, 8], 0).generate(0, missing="drop")


def test_what_cannot_be_simulated_gets_advice_that_suits_a_simulation():
    with pytest.raises(HDRMError, match="Simulate larger groups"):
        simulation.rejection_rate(scenario([6], 0.6), "flat", missing="mar", rng=0)
    with pytest.raises(HDRMError, match="Give drop_out to a Scenario"):
        simulation.rejection_rate(scenario([9], 0), "flat", missing=simulation.drop_out(0.2))
