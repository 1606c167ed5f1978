import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from hdrm import HDRMError, Hypothesis
from hdrm import RepeatedMeasuresDesign as Design
from tests.dense import pseudo_ranks
from tests.support import assert_same, draw, quiet, stacked

pytestmark = quiet


def test_the_numbers_that_nparld_documents(orthodont):
    design = Design.from_formula(
        "distance ~ age | Subject", orthodont.query("Sex == 'Male'")
    ).ranked()
    np.testing.assert_allclose(
        design.means.iloc[0], [0.290039, 0.372070, 0.570801, 0.767090], atol=5e-7
    )
    res = design.test()
    assert res.q_statistic / res.traces[0] == pytest.approx(31.48774, abs=5e-6)


@given(st.integers(0, 1000), st.booleans())
def test_ranks_follow_their_definition(seed, is_incomplete):
    x, codes = stacked(draw([5, 9], 4, seed))
    x = np.round(2 * x)
    x[[0, 6], [1, 2]] = np.nan if is_incomplete else 0
    design = Design(x, codes, missing="keep")
    plain = (stats.rankdata(x, nan_policy="omit", axis=None).reshape(x.shape) - 0.5) / np.isfinite(
        x
    ).sum()
    for ranked, expected in (
        (design.ranked(), pseudo_ranks(x, codes)),
        (design.ranked(pseudo=False), plain),
    ):
        assert_same(
            ranked.test("interaction"),
            Design(expected, codes, missing="keep").test("interaction", method="welch"),
        )
    assert_same(
        Design(np.exp(x), codes, missing="keep").ranked().ranked().test(), design.ranked().test()
    )


@pytest.mark.parametrize("sizes", [(3, 4), (30, 50)])
def test_one_measurement_has_the_standard_error_of_brunner_and_munzel(sizes):
    first, second = (np.round(x, 1) for x in draw(sizes, 1, effect=1))
    row = Design(*stacked([first, 3 * second])).ranked().test().conf_int().iloc[0]
    theirs = stats.brunnermunzel(3 * second[:, 0], first[:, 0])
    assert row["estimate"] / row["se"] == pytest.approx(theirs.statistic)
    assert 2 * stats.t.sf(abs(theirs.statistic), row["df"]) == pytest.approx(theirs.pvalue)


@pytest.mark.parametrize("d", [3, 40])
def test_intervals_of_relative_effects_match_their_scatter(d):
    rng, rows = np.random.default_rng(0), []
    for _ in range(400):
        x = rng.normal(size=(30, d)) + 2 * rng.normal(size=(30, 1)) + np.linspace(0, 2, d)
        rows.append(Design(x, np.arange(30) < 12).ranked().test("zero").conf_int().iloc[0])
    estimates, errors = np.array(rows)[:, :2].T
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(estimates.std(), rel=0.12)


def test_ranks_combine_with_the_rest(monkeypatch):
    x, codes = stacked(draw([8, 9], 6))
    x[3, 2] = np.nan
    options = {"missing": "keep", "covariates": np.arange(17) % 5}
    design = Design(x, codes, **options).ranked()
    expected = Design(pseudo_ranks(x, codes), codes, **options)
    table = design.anova_table()
    assert table.columns[-1] == "anova_type"
    pd.testing.assert_frame_equal(table.iloc[:, :-1], expected.anova_table())
    pd.testing.assert_frame_equal(
        design.locate(Hypothesis("group"), n_resamples=99, rng=1).table,
        expected.locate(Hypothesis("group"), n_resamples=99, rng=1).table,
    )
    (ax,) = design.plot_profiles().axes
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines[:2]], expected.means)
    assert "relative effect" in ax.get_ylabel()
    monkeypatch.setenv("HDRM_MEMORY_LIMIT", "1000")
    with pytest.raises(HDRMError, match="all the data at once"):
        design.ranked()
