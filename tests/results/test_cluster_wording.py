"""Reports on curves in clusters count both, and name the cluster-robust test."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hdrm import HDRMError, Hypothesis, summarize
from hdrm import RepeatedMeasuresDesign as Design
from hdrm._io.labels.clustering import Clustering
from tests.support import codes_of, quiet, read

pytestmark = quiet


def litters(days=12):
    """Five pups in each litter. The five litters on chow are 3 g heavier than the seven on soy."""
    rng = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product(
        [range(12), range(5), range(days)], names=["litter", "pup", "day"]
    ).to_frame(index=False)
    is_chow = rows["litter"] < 5
    weight = 3 * is_chow + rng.normal(size=12)[rows["litter"]] + rng.normal(size=len(rows))
    return rows.assign(diet=np.where(is_chow, "chow", "soy"), weight=weight)


def design_of(rows, formula="weight ~ diet * day | litter/pup", **options):
    return Design.from_formula(formula, rows, name="weight (g)", **options)


def words(text):
    return " ".join(str(text).split())


@pytest.mark.parametrize(
    ("outer", "inner", "counted"),
    [
        ("litter", "pup", "6 pups of 2 litters"),
        ("id", "visit", "6 visits of 2 subjects"),
        ("subj", "Trial", "6 trials of 2 subjects"),
        ("subject_id", "trial_no", "6 trials of 2 subjects"),
        ("PatientID", "eye", "6 eyes of 2 patients"),
        ("USUBJID", "month", "6 curves of 2 subjects"),
        ("id", "treatment", "6 curves of 2 subjects"),
        ("school", "id", "6 subjects of 2 schools"),
        ("grid", "plot", "6 plots in 2 clusters"),
        ("Subject", "Type", "6 curves of 2 subjects"),
        ("replicate", "temp", "6 curves of 2 replicates"),
        ("POOLINV", "PATIENT", "6 patients in 2 clusters"),
        ("subject", "id", "6 curves of 2 subjects"),
        ("family", "child", "6 curves in 2 clusters"),
        ("mouse", "x1", "6 curves in 2 clusters"),
        ("batch", "leaf", "6 curves in 2 clusters"),
        ("<b>", "=cmd", "6 curves in 2 clusters"),
        ("", "", "6 curves in 2 clusters"),
    ],
)
def test_names_become_nouns_only_if_they_are_known_units(outer, inner, counted):
    assert Clustering(outer, inner, np.array([3, 3]), np.array([2])).describe(6, 2) == counted


def test_a_difference_between_litters_reads_as_the_test_of_their_means():
    rows = litters()
    means = rows.groupby("litter")["weight"].mean()
    numbers = read(
        r"mean weight was # g higher for chow than for soy \(95% CI \S+ to \S+; cluster-robust "
        r"\(CR2\) t\(\S+\) = #, p = \S+\), in 60 pups of 12 litters "
        r"\(groups of 5 and 7 litters\)\.$",
        design_of(rows).test("diet").sentence(),
    )
    t = stats.ttest_ind(means[:5], means[5:], equal_var=False).statistic
    assert numbers == pytest.approx([means[:5].mean() - means[5:].mean(), t], abs=0.051)


def test_every_report_counts_both_and_none_says_welch_or_nan():
    design = design_of(litters())
    res, loc = design.test("diet:day"), design.locate("diet", n_resamples=199, rng=1)
    tables = [design.anova_table(), design.pairwise("diet"), design.mean_table("diet")]
    tables += [design.simple_effects("diet", by="day"), res.conf_int(), res.summary_frame()]
    texts = [res.sentence(), loc.sentence(), *map(summarize, [*tables, loc.table, loc.regions])]
    for text in map(words, texts):
        assert "60 pups of 12 litters" in text
        assert "cluster-robust (CR2)" in text
        assert not re.search(r"Welch|subject|\bnan\b", text)
    for text in (words(res.summary()), words(loc.summary())):
        assert read(r"No\. Pups: # .* No\. Litters: # ", text) == [60, 12]
        assert "cluster-robust (CR2)" in text
        assert not re.search(r"[Ss]ubject|\bnan\b", text)
    assert "chow 25 5 soy 35 7" in words(res.summary())
    assert "n counts the pups." in words(summarize(design.mean_table("diet")))
    assert "sign flips, one for each litter" in loc.sentence()
    flipped = design.test("diet", method="signflip", rng=1)
    for text in (flipped.sentence(), words(summarize(flipped.summary_frame()))):
        assert "cluster-robust (CR2)" in text
        assert "sign flips of whole litters" in text
    assert "60 pups of 12 litters, 2 groups" in repr(design)
    key = [text.get_text() for text in loc.plot().findobj(lambda art: hasattr(art, "get_text"))]
    assert "cluster-robust (CR2), 60 pups of 12 litters" in words(" ".join(key))


def test_a_cluster_in_several_groups_is_counted_once():
    rows = litters().assign(diet=lambda rows: np.array(["a", "a", "b", "b", "c"])[rows["pup"]])
    design = design_of(rows)
    sentence = design.test("diet").sentence()
    assert sentence.endswith("in 60 pups of 12 litters (groups of 24, 24 and 12 pups).")
    sentence = design.test(Hypothesis([1, 0, -1])).sentence()
    assert sentence.endswith("in 36 of the 60 pups of 12 litters (groups of 24 and 12 pups).")


def test_a_pair_of_three_groups_counts_only_its_own_clusters():
    rows = litters().assign(diet=lambda rows: np.repeat(["a", "b", "c"], [3, 4, 5])[rows["litter"]])
    sentence = design_of(rows).test(Hypothesis([-1, 0, 1])).sentence()
    assert sentence.endswith("in 40 pups of 8 litters (groups of 5 and 3 litters).")


def test_missing_values_are_those_of_curves():
    rows = litters().query("not (litter == 0 and pup < 2 and day == 11)")
    res = design_of(rows).test("diet")
    assert "58 pups of 12 litters" in res.sentence()
    assert res.sentence().endswith("after leaving out 2 pups with missing values.")
    assert "Dropped Pups: 2" in words(res.summary())
    assert "Dropped 2 pups of 60 " in words(res.summary())
    for missing in ("keep", "mar"):
        design = design_of(rows, missing=missing)
        assert "fewest pups at a measurement" in words(design.test("diet").summary())
        assert "subject" not in words(design.test("diet").summary()).casefold()
        assert design.plot_gaps().axes[0].get_ylabel() == "60 pups of 12 litters"


def test_single_values_are_no_curves():
    design = design_of(litters(1).rename(columns={"pup": "x1"}), "weight ~ diet | litter/x1")
    assert "60 observations of 12 litters, 2 groups, 1 measurement of" in repr(design)
    res = design.test("diet")
    assert res.sentence().startswith("Mean weight was ")
    assert "not_tested" not in codes_of(design.anova_table)
    for text in (design, res.summary(), summarize(res.conf_int()), summarize(design.mean_table())):
        assert not re.search(r"curve|measurement (within|estimate)", words(text))


def test_the_region_of_one_contrast_is_its_interval():
    # With a predictor that varies in a litter, the model has more rows than there are litters.
    rows = litters().assign(rank=lambda rows: rows["pup"] + rows["litter"] % 3)
    res = design_of(rows, covariates="rank").test("diet")
    # The region's rows are each diet's distance from the mean of both.
    ends = 2 * res.conf_region().intervals().iloc[0][["lower", "upper"]]
    assert ends.tolist() == pytest.approx(res.conf_int().iloc[0][["lower", "upper"]].tolist())


def test_a_label_that_is_constant_in_each_cluster_counts_nothing():
    # Each row is one eye, and the column says which of the two was treated.
    rows = litters(2).query("pup == 0").rename(columns={"litter": "id", "day": "treated"})
    rows["eye"] = np.where(rows["id"] % 2, "left", "right")
    sentence = design_of(rows, "weight ~ treated | id/eye").test("treated").sentence()
    assert sentence.endswith("in 12 curves of 12 subjects.")


@pytest.mark.parametrize(
    ("term", "opening"),
    [("diet", "mean weight was higher for chow than for soy ("), ("odd", "no clear evidence")],
)
def test_locate_names_no_place_for_single_values(term, opening):
    rows = litters(1).assign(odd=lambda rows: np.where(rows["pup"] % 2, "odd", "even"))
    design = design_of(rows, "weight ~ diet * odd | litter/pup")
    sentence = design.locate(term, n_resamples=199, rng=1).sentence()
    assert opening in sentence
    assert not re.search("measurement|location", sentence)


def test_a_splines_variable_is_refused_as_a_factor_with_advice():
    design = design_of(litters().query("pup == 0"), "weight ~ diet * bs(day, 3) | litter/day")
    for call in (
        lambda: design.pairwise("diet", by="day"),
        lambda: design.mean_table(["diet", "day"]),
    ):
        with pytest.raises(HDRMError, match=r"continuous predictor.*plot_profiles\(x='day'\)"):
            call()
    with pytest.raises(HDRMError, match=re.escape("'diet', 'bs(day, 3)', 'diet:bs(day, 3)'.")):
        design.test("diet:day")
    with pytest.raises(HDRMError, match=r"no factor 'sex', only 'diet'\.$"):
        design.mean_table("sex")
