"""A seeded slice of the calibration study, large enough to catch a broken method."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.anova import AnovaRM

from benchmarks.calibration import drop_out, incomplete, local, study
from benchmarks.calibration.cells import EQUAL, FALLING, FOLLOW_UP, RISING, Setting
from benchmarks.calibration.classical import mixed_anova
from hdrm import simulation
from tests.support import draw, stacked


@pytest.mark.parametrize("sd", [FALLING, RISING])
def test_sign_flips_hold_the_level_where_pearson_does_not(sd, monkeypatch):
    screen = study.SCREEN
    monkeypatch.setattr(study, "SCREEN", 1.0)
    rows = pd.DataFrame(study.quietly(study.size, Setting((6, 20), sd, 10, "AR(0.6)"), 1000))
    # 3.3 standard errors of a rate from 1,000 data sets.
    assert rows["signflip_5"].between(2.7, 7.3).all()
    assert (rows["signflip_1"] <= 2.1).all()
    assert (rows["pearson_5"].mean() > 8) == (sd == FALLING)
    assert rows["welch_5"].between(3.4, 6.6).all()
    # The study's screen would have hidden none of these rejections.
    assert (rows["closest"] < screen).all()


def test_both_methods_hold_it_for_a_random_walk_against_white_noise():
    setting = Setting((6, 20), EQUAL, 40, "walk / identity")
    rows = pd.DataFrame(study.quietly(study.size, setting, 1000))
    assert (rows[["signflip_1", "welch_1"]] <= 2.1).all(axis=None)


def test_the_studys_shortcut_is_the_public_test():
    setting = Setting((4, 7, 5), FALLING, 6, "AR(0.6)")
    scenario = setting.scenario()
    for name in setting.hypotheses:
        found = study.welch_at_once(
            np.array([scenario.sample(seed) for seed in range(3)]), setting, name
        )
        tests = [scenario.generate(seed).test(name, method="welch") for seed in range(3)]
        np.testing.assert_allclose(found, [res.pvalue for res in tests])


def test_follow_up_tables_hold_the_familywise_level():
    (row,) = study.quietly(study.familywise, *FOLLOW_UP[0], 500)
    assert 1.8 < row["welch_5"] < 8.2
    (row,) = study.quietly(study.familywise, *FOLLOW_UP[10], 200)
    assert row["welch_5"] < 7 < 20 < row["plain_5"]


def test_sign_flips_have_power():
    setting = Setting((10, 10), EQUAL, 20, "AR(0.6)")
    rows = pd.DataFrame(study.quietly(study.power, setting, "interaction", "all", 400))
    assert (rows[["signflip", "welch"]].iloc[-1] > 90).all()
    assert abs((rows["signflip"] - rows["corrected"]).mean()) < 4


def test_coverage_and_unequal_dimensions():
    setting = Setting((25, 25), EQUAL, 20, "AR(0.6)")
    (row,) = study.quietly(study.coverage, setting, "identical", 1000)
    assert 92 < row["pearson"] < 97.3
    assert 92 < row["welch"] < 99
    rows = pd.DataFrame(study.quietly(study.unequal_dimensions, setting, (10, 30), 500))
    assert rows[["pearson_5", "signflip_5"]].stack().dropna().between(1.8, 9).all()


def test_the_classical_comparison_is_the_classical_test():
    groups = draw([7, 9, 12], 2)
    found = mixed_anova(stacked(groups)[0], (7, 9, 12))
    for name, contrast in (("whole", [1, 1]), ("interaction", [1, -1])):
        assert found[name] == pytest.approx(stats.f_oneway(*(x @ contrast for x in groups)).pvalue)
    (x,) = draw([9], 5)
    long = pd.DataFrame(x).melt(var_name="time", ignore_index=False).reset_index()
    f = AnovaRM(long, "value", "index", ["time"]).fit().anova_table["F Value"].item()
    values = np.linalg.eigvalsh(np.cov((x - x.mean(axis=1, keepdims=True)).T))
    df = values.sum() ** 2 / (values**2).sum()
    assert mixed_anova(x, (9,))["flat"] == pytest.approx(stats.f.sf(f, df, 8 * df))


@pytest.mark.parametrize(
    ("sizes", "scales", "is_trusted"), [([30, 30], [1, 1], True), ([6, 20], [3, 1], False)]
)
def test_a_pearson_p_value_gets_a_second_opinion_where_it_is_liberal(sizes, scales, is_trusted):
    scenario = simulation.Scenario(sizes, 10, scales=scales)
    sentences = [scenario.generate(seed).test("whole").sentence() for seed in range(10)]
    assert {"Welch-type p" not in sentence for sentence in sentences} == {is_trusted}
    size = simulation.rejection_rate(scenario, "whole", n_simulations=3000, rng=1).rate
    # 6.5 % is the bound that the calibration holds `welch` to.
    assert 0.035 < size < 0.065 if is_trusted else size > 0.08


def test_locate_holds_the_level_where_a_permuted_pooled_f_does_not():
    (row,) = study.quietly(local.familywise, *local.NULL[3], 300)
    # 3.3 standard errors of a rate from 300 data sets.
    assert all(0.8 < row[f"{name}_5"] < 9.2 for name in local.CORRECTIONS)
    assert row["peers_5"] > 40
    (row,) = study.quietly(local.with_effect, *local.EFFECT[0], 100)
    assert row["coverage"] > 87
    assert row["cluster_power"] > row["max_power"] > 25


def test_missing_values_and_covariates_keep_the_level_and_keeping_gains_power():
    rows = pd.DataFrame(study.quietly(incomplete.size, incomplete.TWO, "scattered", 1, "", 300))
    assert rows["welch_5"].between(0.8, 9.2).all()
    (row,) = study.quietly(incomplete.power, *incomplete.POWER[0], 100)
    assert row["keep_power"] > row["drop_power"] + 20


def test_predicting_drop_out_removes_the_bias_that_keeping_has():
    trial = drop_out.Trial((30, 30), 6, "walk", "opposite")
    (row,) = study.quietly(drop_out.simulate, trial, 120)
    assert row["mar_bias"] < 0.07 < 0.14 < row["keep_bias"]
    assert row["mar_last"] < 11 < row["keep_last"]
