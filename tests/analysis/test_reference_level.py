"""`pairwise` against a reference level, its `alpha`, and Cohen's d in the tables."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

from hdrm import HDRMError
from hdrm import RepeatedMeasuresDesign as Design
from tests.support import quiet, trial

pytestmark = quiet

DATA = trial().assign(sex=lambda data: data["id"] % 2)
PLAIN = Design.from_formula("full ~ arm * week | id", DATA)


def test_each_level_is_set_against_the_reference_and_only_those_are_adjusted_for():
    table = PLAIN.pairwise("arm", reference="low", at={"week": 24}, alpha=0.1)
    assert table.index.tolist() == [("high", "low"), ("placebo", "low")]
    last = DATA[DATA["week"] == 24].groupby("arm")["full"]
    for (arm, _), row in table.iterrows():
        expected = stats.ttest_ind(last.get_group(arm), last.get_group("low"), equal_var=False)
        assert row["pvalue"] == pytest.approx(expected.pvalue)
        assert row[["lower", "upper"]].tolist() == pytest.approx(expected.confidence_interval(0.9))
    assert table["pvalue_adj"].tolist() == pytest.approx(
        multipletests(table["pvalue"], method="holm")[1]
    )


def test_a_reference_visit_gives_the_changes_from_it():
    table = PLAIN.pairwise("week", by="arm", reference=2, at={"week": [1, 2, 24]})
    means = PLAIN.means
    expected = means[[1, 24]].sub(means[2], axis=0)
    assert table["difference"].to_numpy() == pytest.approx(expected.to_numpy().ravel())


def test_a_reference_must_be_among_the_levels():
    with pytest.raises(HDRMError, match="'low' is not a level of 'arm'"):
        PLAIN.pairwise("arm", reference="low", at={"arm": ["high", "placebo"]})


def test_cohens_d_is_the_difference_over_the_root_of_the_mean_variance():
    table = PLAIN.pairwise("arm", at={"week": 24})
    last = DATA[DATA["week"] == 24].groupby("arm")["full"]
    for (first, second), d in table["cohens_d"].items():
        sd = np.sqrt(last.var()[[first, second]].mean())
        assert d == pytest.approx((last.mean()[first] - last.mean()[second]) / sd)
    assert table.columns[-1] == "cohens_d"


@pytest.mark.parametrize(
    ("response", "of_design", "options"),
    [
        ("full", {}, {}),
        ("full", {}, {"cov_equal": True}),
        ("full", {"covariates": "baseline"}, {}),
        ("full", {"covariates": "baseline"}, {"cov_equal": True}),
        ("observed", {"missing": "keep"}, {}),
        ("observed", {"missing": "mar", "covariates": "baseline"}, {}),
    ],
)
def test_cohens_d_of_each_row_is_that_of_its_test(response, of_design, options):
    data = DATA[DATA["week"] <= 4]
    design = Design.from_formula(f"{response} ~ arm * sex * week | id", data, **of_design)

    def alone(term, **at):
        return design.test(term, at=at, method="welch", **options).cohens_d

    by_week = design.pairwise("arm", by="week", **options)["cohens_d"]
    assert by_week[3, "high", "low"] == pytest.approx(alone("arm", week=3, arm=["high", "low"]))
    changes = design.pairwise("week", by=["arm", "sex"], **options)["cohens_d"]
    assert changes["low", 1, 2, 4] == pytest.approx(alone("week", arm="low", sex=1, week=[2, 4]))
    arms = ["placebo", "low"]
    both = design.simple_effects("arm:sex", by="week", at={"arm": arms}, **options)["cohens_d"]
    assert both[2] == pytest.approx(alone("arm:sex", week=2, arm=arms))


def test_slopes_ranks_and_clusters_have_no_cohens_d():
    sloped = Design.from_formula("full ~ arm * baseline * week | id", DATA)
    clustered = Design.from_formula("full ~ arm * week | c/id", DATA.assign(c=DATA["id"] // 2))
    tables = [
        sloped.pairwise("arm:baseline"),
        sloped.pairwise("baseline", at={"baseline": [45, 55]}),
        PLAIN.ranked().pairwise("arm"),
        clustered.pairwise("arm"),
    ]
    assert pd.concat([table["cohens_d"] for table in tables]).isna().all()
    assert "cohens_d" not in PLAIN.pairwise("arm", compare="shape")
