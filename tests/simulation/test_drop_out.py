"""`simulation.drop_out`, and simulated studies that take gaps as missing at random."""

import numpy as np
import pytest

from hdrm import HDRMError, RepeatedMeasuresDesign, simulation
from tests.support import f_figures, quiet

pytestmark = quiet


def scenario(sizes, missing, n_measurements=5, **options):
    covariance = simulation.autoregressive(0.7)
    return simulation.Scenario(
        sizes, n_measurements, covariance=covariance, missing=missing, **options
    )


def test_each_group_loses_its_share_for_good_and_for_its_own_reason():
    missing = simulation.drop_out([0.2, 0.4, 0.3], [1, -1, 0])
    x = scenario([4000] * 3, missing, means=np.arange(5) * 9).sample(0).reshape(3, 4000, 5)
    gaps = np.isnan(x)
    assert not gaps[:, :, 0].any()
    assert (np.diff(gaps.astype(int), axis=2) >= 0).all()
    np.testing.assert_allclose(gaps[:, :, -1].mean(axis=1), [0.2, 0.4, 0.3], atol=0.025)
    # For a rare event, a logistic slope of 1 moves a normal mean by nearly 1.
    of_leavers = [group[left[:, 1], 0].mean() for group, left in zip(x, gaps, strict=True)]
    np.testing.assert_allclose(of_leavers, [0.9, -0.8, 0], atol=0.2)


def test_subjects_leave_all_other_factors_at_once_and_along_the_order_of_the_visits():
    within = {"week": [8, 1, 4], "dose": [1, 2]}
    gaps = np.isnan(scenario(50, simulation.drop_out(0.5, visits="week"), within).sample(0))
    assert (gaps[:, :, 0] == gaps[:, :, 1]).all()
    n_left = gaps[:, :, 0].sum(axis=0)
    assert n_left[0] > n_left[2] > n_left[1] == 0
    with pytest.raises(HDRMError, match="visits='week'"):
        scenario(50, simulation.drop_out(0.5), within)


@pytest.mark.parametrize(
    ("gaps", "asked", "used"),
    [
        (simulation.drop_out(0.3, 1), None, "mar"),
        (simulation.drop_out(0.3, 1), "keep", "keep"),
        (0.1, None, "keep"),
        (0.1, "mar", "mar"),
    ],
)
def test_a_study_is_the_design_of_its_sample(gaps, asked, used):
    population = scenario([15, 15], gaps)
    expected = RepeatedMeasuresDesign(population.sample(3), np.arange(30) // 15, missing=used)
    found = population.generate(3, missing=asked)
    np.testing.assert_allclose(
        f_figures(found.test("identical")), f_figures(expected.test("identical"))
    )


@pytest.mark.parametrize("sizes", [[6], [4, 4], [4, 9, 4]])
def test_every_study_can_be_tested(sizes):
    population = scenario(sizes, simulation.drop_out(0.95, 3))
    pvalues = simulation.rejection_rate(population, "flat", n_simulations=20, rng=0).pvalues
    assert len(set(pvalues[np.isfinite(pvalues)])) > 15


def test_it_holds_the_level_that_keeping_loses():
    population = scenario([60, 60], simulation.drop_out(0.4, [2, -2]))
    mar, keep = (
        simulation.rejection_rate(population, "identical", n_simulations=200, rng=0, missing=name)
        for name in ("mar", "keep")
    )
    assert mar.conf_int()[0] < 0.05 < keep.conf_int()[0]


def test_drop_out_raises_the_sample_size():
    means = [np.zeros(5), np.linspace(0, 1.2, 5)]
    complete, incomplete = (
        simulation.sample_size(
            scenario([8, 8], gaps, means=means),
            "interaction",
            method="welch",
            n_simulations=60,
            rng=0,
        )
        for gaps in (0, simulation.drop_out(0.6, 1))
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
