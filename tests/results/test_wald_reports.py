"""What the result of a Wald-type test holds and says."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hdrm
from hdrm import RepeatedMeasuresDesign as Design
from tests.support import draw, quiet, stacked, summary_numbers, trial, welch

pytestmark = quiet


def text_of(report):
    return " ".join(str(report).split())


def design(d, sizes=(20, 24), factor=1.0):
    x, groups = stacked(draw(sizes, d))
    return Design(x * factor, groups, within="time")


@pytest.mark.parametrize("cov_equal", [False, True])
@pytest.mark.parametrize("factor", [1, 1e60])
def test_its_numbers_keep_their_documented_relations(cov_equal, factor):
    res = design(4, (20, 24, 22), factor).test("identical", cov_equal, method="wald")
    assert res.traces == (8, 8, 8)
    assert res.f_hat == res.df_num == 1 / res.tau_hat == res.diagnostics.f_unclamped
    assert res.statistic == pytest.approx((res.q_statistic - 8) / 4)
    assert res.pvalue == pytest.approx(stats.f.sf(res.fvalue, res.df_num, res.df_denom))
    assert res.critical_value(res.pvalue) == pytest.approx(res.statistic)
    assert res.diagnostics.variance_dof == pytest.approx(63 if cov_equal else res.df_denom + 7)
    assert summary_numbers(res.summary())["F"] == pytest.approx(res.fvalue, abs=1e-4)
    assert pickle.loads(pickle.dumps(res)).sentence() == res.sentence()


@pytest.mark.parametrize("term", ["arm", "arm:week", "baseline:week"])
def test_effect_sizes_and_intervals_are_those_of_welch(term):
    formula = "observed ~ arm * week | id"
    study = Design.from_formula(formula, trial(), covariates="baseline", missing="keep")
    res, other = study.test(term, method="wald"), welch(study, term)
    assert res.effect_size == pytest.approx(other.effect_size)
    assert res.standardized_effect_size == pytest.approx(other.standardized_effect_size)
    pd.testing.assert_frame_equal(res.conf_int(), other.conf_int())


def test_the_anova_type_statistic_of_ranks_is_not_whitened():
    ranked = design(5).ranked()
    found, expected = (ranked.anova_table(method=m)["anova_type"] for m in ("wald", "welch"))
    np.testing.assert_allclose(found, expected)


def test_every_report_says_when_it_is_on_principal_components():
    res = design(60).test("group:time", method="wald")
    words = f"on the first {res.df_num:.0f} principal components"
    assert words in res.sentence()
    assert f"{words} of the 59 contrasts" in text_of(res.summary())
    assert res.summary_frame()["n_components"].item() == res.df_num
    table = design(60).anova_table(method="wald")
    assert table["n_components"].isna().tolist() == [True, False, False]
    assert "principal components" in text_of(hdrm.summarize(table[["fvalue", "pvalue"]]))
    header, *rows = hdrm.summarize(table).tables[0].data
    assert dict(zip(header, rows[2], strict=True))["components"] == f"{res.df_num:.0f}"


def test_one_component_is_not_called_an_estimate_of_degrees_of_freedom():
    res = design(60, (3, 4)).test("identical", method="wald")
    assert "on the first principal component)" in res.sentence()
    table = design(60).anova_table(method="wald")
    for report in (res.sentence(), res.summary(), hdrm.summarize(table[["fvalue", "df_num"]])):
        assert "estimated" not in text_of(report)


def test_a_test_of_all_contrasts_speaks_of_no_components():
    res = design(4).test("identical", method="wald")
    assert "principal" not in res.sentence() + text_of(res.summary())
    assert "n_components" not in res.summary_frame()


def test_no_report_names_another_test_or_a_single_row_as_the_evidence():
    study = Design.from_formula("observed ~ arm * week | id", trial(), missing="keep")
    res = study.test("arm:week", method="wald")
    figure = " ".join(text.get_text() for text in res.plot_distribution().findobj(plt.Text))
    tables = res.summary_frame(), study.pairwise("arm", method="wald")
    for report in (repr(res), res.sentence(), res.summary(), figure, *map(hdrm.summarize, tables)):
        text = text_of(report).casefold()
        assert "wald" in text
        assert "welch" not in text
    assert "Bonferroni" not in design(4).test("identical", method="wald").sentence()


def test_a_table_of_single_contrasts_is_adjusted_as_that_of_welch():
    x, groups = stacked(draw([4, 30], 40))
    study = Design(x * np.where(groups, 1, 3)[:, None], groups, within="time")
    found, expected = (
        study.pairwise("group", by="time", method=method, p_adjust="fdr_bh")
        for method in ("wald", "welch")
    )
    pd.testing.assert_frame_equal(found, expected)
    assert "capped" in text_of(hdrm.summarize(found))


def test_the_reports_say_that_the_effect_size_is_not_weighted():
    design = Design(np.random.default_rng(0).normal(size=(60, 4)), np.arange(60) % 2)
    table = hdrm.summarize(design.anova_table(method="wald", effect_size=True))
    for report in (design.test("identical", method="wald").summary(), table):
        assert "weights all contrasts alike" in text_of(report)
        assert "principal components" not in text_of(report)
