"""A follow-up table warns of what harms its smallest p-value, and keeps the warnings of `test`."""

import tracemalloc
import warnings
from functools import partial

import numpy as np
import pytest

from hdrm import HDRMWarning, Hypothesis, contrasts, summarize
from hdrm import RepeatedMeasuresDesign as Design
from hdrm._inference.all_rows import AllRows
from tests.support import assert_same_table, codes_of, warns, with_codes


def groups_of(*sizes):
    return np.arange(len(sizes)).repeat(sizes)


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


@pytest.mark.parametrize("signs", [1, np.tile([1, -1], 20)])
@pytest.mark.parametrize("entry", ["simple_effects", "pairwise"])
def test_skewed_groups_of_unequal_variance_warn(entry, signs):
    codes, rng = groups_of(10, 30), np.random.default_rng(0)
    for _ in range(20):
        x = (rng.exponential(size=(40, 40)) - 1) * np.where(codes, 1, 3)[:, None] * signs
        table = getattr(Design(x, codes, within="t"), entry)
        assert "skewed" in codes_of(table, "group", by="t")


def test_skewness_that_cancels_in_like_groups_does_not_warn():
    x = np.random.default_rng(0).gamma(2, size=(60, 40))
    design = Design(x, groups_of(30, 30), within="t")
    assert "skewed" not in codes_of(design.simple_effects, "group", by="t")


@pytest.mark.parametrize("cov_equal", [False, True])
@pytest.mark.parametrize("n_times", [1, 4, 200])
def test_normal_data_seldom_warns(n_times, cov_equal):
    designs = (
        Design(normal(35, n_times, seed=i), groups_of(10, 25), within="t") for i in range(200)
    )
    said = [codes_of(d.simple_effects, "group", by="t", cov_equal=cov_equal) for d in designs]
    assert sum(map(bool, said)) <= 10


def test_an_outlier_that_spoils_one_row_is_named_as_in_test():
    x = normal(30, 60) * 3
    x[4, 2] += 30
    design = Design(x, groups_of(15, 15), within="t")
    row = Hypothesis("group", contrasts.window(2, 2))
    said = with_codes(design.test, row, method="welch")[1]["dominant_subject"]
    assert said.startswith("Subject 4 ")
    _, of_table = with_codes(design.simple_effects, "group", by="t")
    assert of_table["dominant_subject"] == f"In 'group at t = 2': {said}"


def test_a_finding_gets_the_warning_that_test_gives_it():
    x, codes = normal(40, 60), groups_of(20, 20)
    x[:20, 7] = 3 * x[:20, 7] + 4
    design = Design(x, codes, within="t")
    options = {"method": "welch", "cov_equal": True}
    _, said = with_codes(design.test, Hypothesis("group", contrasts.window(7, 7)), **options)
    _, of_table = with_codes(design.simple_effects, "group", by="t", **options)
    assert said.keys() <= of_table.keys()
    assert said["unequal_variances"] in of_table["unequal_variances"]


def test_a_table_on_a_group_of_three_says_what_it_rests_on():
    with warns("small_group", match="normal errors: a group has only 3"):
        Design(normal(6, 50), groups_of(3, 3), within="t").simple_effects("group", by="t")


def test_a_pooled_variance_that_a_small_group_cannot_confirm_warns():
    x = normal(43, 1)
    x[:3, 0] = [-1, 0, 1]
    design = Design(x, groups_of(3, 40))
    with warns("variances_unchecked", match="group 0 has only 3 subjects"):
        design.test("group", cov_equal=True, method="welch")
    Design(normal(8, 1), groups_of(4, 4)).test("group", cov_equal=True, method="welch")


def test_the_note_says_when_degrees_of_freedom_were_capped():
    x = normal(26, 12, seed=3)
    x[:6] *= 2
    x[:6, :4] += 2.2
    design = Design(x, groups_of(6, 20))
    for options, is_capped in (({}, True), ({"p_adjust": None}, False)):
        text = " ".join(
            str(summarize(design.pairwise("group", by="measurement", **options))).split()
        )
        assert ("degrees of freedom were capped" in text) == is_capped


def test_a_row_about_one_gene_is_not_swamped_by_one_of_its_times():
    x = normal(30, 3, 6)
    x[:, 0, 4] *= 30
    design = Design(x, within={"gene": ["a", "b", "c"], "hour": range(6)})
    assert "dominant_measurement" not in codes_of(design.simple_effects, "hour", by="gene")
    assert "dominant_measurement" in codes_of(design.test, "gene:hour")
    mixed = Design(x.swapaxes(1, 2)[:, :, :2], within={"variable": list("uvwxyz"), "hour": [0, 1]})
    assert "dominant_measurement" in codes_of(mixed.simple_effects, "variable", by="hour")


@pytest.mark.parametrize("missing", ["keep", "mar"])
def test_those_who_stay_do_not_count_as_outliers(missing):
    rng, n_warned = np.random.default_rng(0), 0
    for _ in range(60):
        x = rng.normal(size=(80, 8)) + rng.normal(size=(80, 1))
        has_left = np.logical_or.accumulate(rng.random(x.shape) < 0.2 * (np.arange(8) > 0), axis=1)
        x[has_left] = np.nan
        x[[0, 1, 2, 40, 41, 42]] = rng.normal(size=(6, 8)) + rng.normal(size=(6, 1))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", HDRMWarning)
            design = Design(x, groups_of(40, 40), within="t", missing=missing)
        n_warned += "dominant_subject" in codes_of(design.test, "group:t")
    assert n_warned <= 1

    x[0, 1] += 200
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HDRMWarning)
        design = Design(x, groups_of(40, 40), within="t", missing=missing)
    assert "Subject 0 " in with_codes(design.test, "group:t")[1]["dominant_subject"]


def test_findings_among_many_ranks_of_a_small_group_warn_or_are_rare():
    codes, n_found, n_silent = groups_of(6, 20), 0, 0
    for seed in range(40):
        x = normal(26, 150, seed=seed) * np.where(codes, 1, 6)[:, None]
        ranked = Design(x, codes, within="t").ranked()
        table, said = with_codes(ranked.simple_effects, "group", by="t")
        is_found = table["pvalue_adj"].min() <= 0.05
        n_found += is_found
        n_silent += is_found and "bounded" not in said
    assert n_silent <= 2 < 20 < n_found


def test_a_finding_that_a_small_skewed_group_can_explain_warns():
    rng, codes, n_found, n_silent = np.random.default_rng(0), groups_of(4, 60), 0, 0
    for _ in range(200):
        design = Design(rng.exponential(size=(64, 1)) ** 1.5, codes)
        res, said = with_codes(design.test, "group", method="welch")
        is_found = res.pvalue <= 0.05
        n_found += is_found
        n_silent += is_found and "skewed" not in said
    assert n_silent <= 10 < 25 < n_found


def test_a_group_of_two_beside_a_larger_one_warns():
    design = Design(normal(32, 3), groups_of(2, 30), within="t")
    _, said = with_codes(design.test, "group", method="welch")
    assert said["small_group"].startswith("Group 0 has only 2 subjects")
    assert with_codes(design.mean_table, "t")[1] == said
    assert not codes_of(design.mean_table, ["group", "t"])
    three = Design(normal(63, 3), groups_of(3, 30, 30))
    _, said = with_codes(three.test, "group", method="welch", weights="precision")
    assert "or a tiny one" in said["precision_weights"]


def test_ranks_that_differ_only_in_variance_warn_when_they_reject():
    n_found, n_silent = 0, 0
    for seed in range(150):
        x = (normal(23, 18, seed=seed) + 1.5 * normal(23, 1, seed=seed + 1000)) * np.tile([1, 4], 9)
        res, said = with_codes(Design(x).ranked().test, "flat")
        is_found = res.pvalue <= 0.05
        n_found += is_found
        n_silent += is_found and "unequal_distributions" not in said
    assert n_silent <= 7 < 15 < n_found


def test_unequal_variances_at_many_measurements_warn_of_even_a_tiny_p_value():
    sds = np.random.default_rng(0).lognormal(0, 1, 400)
    x = (normal(40, 400) + 1.5 * normal(40, 1, seed=1)) * sds
    # The subjects' levels are two standard errors off zero, which moves only the loud measurements.
    x += (0.5 - (x / sds).mean()) * sds
    with warns("unequal_distributions"):
        assert Design(x).ranked().test("flat").pvalue < 1e-4


@pytest.mark.parametrize("is_rating", [False, True])
def test_the_warning_about_ranks_depends_on_no_order_of_subjects_or_of_the_scale(is_rating):
    rng, codes, verdicts = np.random.default_rng(0), groups_of(6, 6), set()
    for _ in range(25):
        x = rng.normal(size=(12, 50)) + 1.5 * rng.normal(size=(12, 1))
        x[:6] += 0.45 * rng.normal(size=50)
        x = x.round() if is_rating else x
        orders = [(sign, rng.permutation(12)) for sign in (1, 1, -1, -1)]
        designs = (Design(sign * x[order], codes[order]).ranked() for sign, order in orders)
        (verdict,) = {"unequal_distributions" in codes_of(d.test, "interaction") for d in designs}
        verdicts.add(verdict)
    assert verdicts == {True, False}


@pytest.mark.parametrize("subject_sd", [0, 1, 3])
def test_a_shift_in_ranks_of_one_shape_gets_no_warning(subject_sd):
    for seed in range(5):
        x = normal(20, 1000, seed=seed) + subject_sd * normal(20, 1, seed=seed + 10)
        x[:10] += 0.3 * (1 + subject_sd / 3) * np.sin(np.arange(1000))
        design = Design(x, groups_of(10, 10)).ranked()
        assert not codes_of(design.test, "interaction")
        assert design.test("interaction").pvalue < 0.05


def test_pooling_many_bounded_values_in_unequal_groups_warns_when_it_rejects():
    n_found, n_silent = 0, 0
    for seed in range(60):
        x = 1.0 * (normal(44, 2000, seed=seed) + 1.5 * normal(44, 1, seed=seed + 1000) > 1.5)
        test = partial(Design(x, groups_of(18, 26)).test, method="welch", cov_equal=True)
        res, said = with_codes(test, "interaction")
        is_found = res.pvalue <= 0.05
        n_found += is_found
        n_silent += is_found and "unequal_variances" not in said
    assert n_silent <= 2 < 9 < n_found


def test_the_advice_on_a_skewed_table_can_be_followed():
    codes, x = groups_of(10, 30), np.random.default_rng(0).lognormal(size=(40, 30))
    design = Design(x, codes, within="t")
    said = with_codes(design.simple_effects, "group", by="t")[1]["skewed"]
    assert "its logarithm" in said and "locate(..., over=['t'])" in said
    assert not codes_of(design.locate, "group", over=["t"], n_resamples=19)
    assert not codes_of(Design(np.log(x), codes, within="t").simple_effects, "group", by="t")
    ranked = Design(1.0 * (x > 2.5), codes, within="t").ranked()
    _, said = with_codes(ranked.simple_effects, "group", by="t")
    assert "logarithm" not in said["skewed"]


def test_rounding_error_in_rows_without_a_test_is_no_skewness():
    x = normal(40, 2, 60)
    x[:, 1, 10:] = x[:, 0, 10:] + 0.1
    design = Design(x, within={"side": ["left", "right"], "t": None})
    assert "skewed" not in codes_of(design.pairwise, "side", by="t")


def test_the_checks_take_little_memory_for_many_subjects():
    design = Design(normal(200_000, 2), groups_of(100_000, 100_000), within="t")
    tracemalloc.start()
    design.simple_effects("group", by="t")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 150e6


def one_noisy_group(seed, shape=(1,), sizes=(6,) * 6):
    """230 genes without an effect, whose curves are all multiples of `shape`."""
    codes = groups_of(*sizes)
    x = normal(len(codes), 230, 1, seed=seed) * shape
    x += 0.05 * normal(*x.shape, seed=seed + 1000)
    x[codes == codes[-1]] *= 6
    return Design(x, codes, within={"gene": [f"g{i}" for i in range(230)], "t": None})


@pytest.mark.parametrize(("term", "shape"), [("group", (1,)), ("group:t", (0, 1, 2))])
def test_one_noisy_group_among_several_gives_few_false_findings(term, shape):
    tables = [one_noisy_group(seed, shape).simple_effects(term, by="gene") for seed in range(60)]
    n_found = sum(table["pvalue_adj"].min() <= 0.05 for table in tables)
    n_without_cap = sum(table["pvalue"].min() <= 0.05 / 230 for table in tables)
    assert n_found <= 5 < 12 < n_without_cap


def test_the_cap_is_the_same_for_a_table_that_runs_row_by_row(monkeypatch):
    design = one_noisy_group(0, (0, 1, 2))
    at_once = with_codes(design.simple_effects, "group:t", by="gene", p_adjust="fdr_bh")
    monkeypatch.setattr(AllRows, "is_possible", False)
    by_row = with_codes(design.simple_effects, "group:t", by="gene", p_adjust="fdr_bh")
    assert_same_table(by_row, at_once)
    assert "df_between" not in at_once[0]


def test_a_rough_curve_among_smooth_ones_keeps_its_degrees_of_freedom():
    x = normal(45, 5, 1) + 0.05 * normal(45, 5, 40, seed=1)
    x[:, 0] = normal(45, 40, seed=2)
    x[:15, 0] += 0.45 * np.tile([1, -1], 20)
    x[:, 1:] *= np.linspace(0, 1, 40)
    design = Design(x, groups_of(15, 15, 15), within={"variable": list("abcde"), "t": None})
    table = design.simple_effects("group:t", by="variable", p_adjust="bonferroni")
    assert table["df_num"].iloc[0] > 10 * table["df_num"].median()
    assert table["pvalue_adj"].iloc[0] == pytest.approx(5 * table["pvalue"].iloc[0], rel=0.5)


@pytest.mark.parametrize(
    ("entry", "shape", "options"),
    [
        ("anova_table", (2, 2, 3), {"method": "welch"}),
        ("simple_effects", (12,), {"method": "pearson", "term": "group", "by": "measurement"}),
    ],
)
def test_false_alarms_do_not_add_up_over_the_rows(entry, shape, options):
    within = dict.fromkeys(["side", "hand", "measurement"][-len(shape) :])
    designs = (
        Design(normal(110, *shape, seed=i), groups_of(100, 10), within=within) for i in range(100)
    )
    said = [codes_of(getattr(d, entry), cov_equal=True, **options) for d in designs]
    assert sum("unequal_variances" in codes for codes in said) <= 5


def test_weak_evidence_against_pooling_is_kept_for_a_finding():
    x = normal(110, 3)
    x[100:] = 1.45 * (x[100:] - x[100:].mean(axis=0)) / x[100:].std(axis=0, ddof=1)
    options = {"method": "welch", "cov_equal": True}
    design = Design(x, groups_of(100, 10))
    assert "unequal_variances" in codes_of(design.test, "group:measurement", **options)
    assert not codes_of(design.anova_table, **options)
    x[100:, 0] += 2
    design = Design(x, groups_of(100, 10))
    assert "unequal_variances" in codes_of(design.test, "group:measurement", **options)
    assert "unequal_variances" in codes_of(design.anova_table, **options)


def test_findings_of_precision_weights_beside_a_small_group_warn():
    n_found = 0
    for seed in range(40):
        design = Design(normal(45, 40, seed=seed), groups_of(20, 20, 5), within="t")
        table, said = with_codes(design.simple_effects, "group", by="t", weights="precision")
        is_found = table["pvalue_adj"].min() <= 0.05
        n_found += is_found
        assert ("precision_weights" in said) == is_found
    assert n_found >= 5


def test_findings_of_precision_weights_in_a_few_like_groups_do_not_warn():
    codes = groups_of(10, 10, 10)
    design = Design(normal(30, 40) + codes[:, None], codes, within="t")
    assert design.simple_effects("group", by="t", weights="precision")["pvalue_adj"].min() < 0.05


@pytest.mark.parametrize("noisy", [1, 2])
def test_the_warning_about_pooling_names_the_group_that_varies_most(noisy):
    codes = groups_of(16, 5, 5)
    x = normal(26, 400) * np.where(codes == noisy, 4.5, 1)[:, None]
    design = Design(x, codes, within="t")
    _, said = with_codes(design.simple_effects, "group", by="t", cov_equal=True)
    assert f"group {noisy} has about" in said["unequal_variances"]


def test_a_table_says_when_the_cap_hides_its_clearest_rows():
    codes = groups_of(3, 15, 12)
    x = normal(30, 100)
    x[:3] *= np.where(np.arange(100) < 20, 0.3, 10)
    x[3:18, :20] += 4
    design = Design(x, codes, within="t")
    assert "low_power" in codes_of(design.simple_effects, "group", by="t")
    assert "low_power" not in codes_of(design.simple_effects, "group", by="t", p_adjust=None)
    alike = Design(x[:, :20], codes, within="t")
    assert "low_power" not in codes_of(alike.simple_effects, "group", by="t")


@pytest.mark.parametrize(
    ("n_resamples", "p_adjust", "is_hopeless"),
    [(99, "holm", True), (119, "holm", False), (99, "fdr_bh", False)],
)
def test_a_table_says_when_its_resamples_are_too_few(n_resamples, p_adjust, is_hopeless):
    codes = groups_of(15, 15)
    design = Design(normal(30, 6) + 3 * codes[:, None], codes, within="t")
    options = {"method": "signflip", "n_resamples": n_resamples, "p_adjust": p_adjust, "rng": 0}
    table, said = with_codes(design.simple_effects, "group", by="t", **options)
    assert (table["pvalue_adj"].min() > 0.05) == is_hopeless
    assert ("too_few_resamples" in said) == is_hopeless


@pytest.mark.parametrize(("n_subjects", "is_hopeless"), [(7, True), (8, False)])
def test_a_table_says_when_its_subjects_have_too_few_sign_flips(n_subjects, is_hopeless):
    # Seven subjects have 64 sign flips and eight have 128, and six rows need 120.
    design = Design(0.1 * normal(n_subjects, 4) + np.arange(4), within="t")
    table, said = with_codes(design.pairwise, "t", method="signflip")
    assert (table["pvalue_adj"].min() > 0.05) == is_hopeless
    assert ("too_few_resamples" in said) == is_hopeless
    if is_hopeless:
        assert "subjects allow no adjusted p-value below 0.094" in said["too_few_resamples"]


@pytest.mark.parametrize(("n_subjects", "is_hopeless"), [(5, True), (6, False)])
def test_an_anova_table_says_when_its_subjects_have_too_few_sign_flips(n_subjects, is_hopeless):
    design = Design(0.1 * normal(n_subjects, 4) + np.arange(4), within="t")
    table, said = with_codes(design.anova_table, method="signflip")
    assert (table["pvalue"].min() > 0.05) == is_hopeless
    assert ("too_few_resamples" in said) == is_hopeless


def test_a_standardized_table_doubts_pooling_in_its_weakest_finding():
    codes, n_found = groups_of(30, 30, 30, 4), 0
    for seed in range(12):
        x = normal(94, 2, 3, seed=seed) * np.where(codes == 3, 2.2, 1)[:, None, None]
        x += np.array([6, 0, -6, 0])[codes, None, None]
        design = Design(x, codes, within={"side": ["left", "right"], "t": None})
        table, said = with_codes(design.pairwise, "group", cov_equal=True, standardize="side")
        if table["pvalue_adj"].iloc[4] <= 0.05:
            n_found += 1
            assert said.keys() & {"unequal_variances", "variances_unchecked"}
    assert n_found >= 3


def test_a_standardized_table_warns_of_precision_weights_too():
    codes = groups_of(20, 20, 5)
    x = normal(45, 1, 30) + 0.2 * normal(45, 2, 30, seed=1) + codes[:, None, None]
    design = Design(x, codes, within={"side": ["left", "right"], "t": None})
    options = {"by": "t", "weights": "precision", "standardize": "side"}
    assert "precision_weights" in codes_of(design.simple_effects, "group", **options)


def test_warnings_about_rows_do_not_crowd_out_those_about_the_table():
    x = np.random.default_rng(0).lognormal(size=(28, 80))
    x[:20] += 4
    design = Design(x, groups_of(20, 8), within="t")
    with warns("too_few_resamples", "skewed", "dominant_subject", match="this table's") as caught:
        design.simple_effects("group", by="t", method="signflip", n_resamples=199, rng=1)
    assert len(caught) == 3


def test_a_table_says_when_only_its_small_groups_have_too_few_sign_flips():
    design = Design(0.1 * normal(16, 4) + np.arange(4), groups_of(8, 4, 4), within="t")
    with warns("too_few_resamples", match=r"in 2 of 3 rows: .* no adjusted p-value below 0\.25"):
        table = design.simple_effects("t", by="group", method="signflip")
    assert table["pvalue_adj"].tolist() == [3 / 128, 2 / 8, 2 / 8]


def test_a_warning_about_a_pair_names_its_level_of_by():
    x = normal(20, 30)
    x[3, 17] = 12
    _, said = with_codes(Design(x, groups_of(10, 10), within="t").pairwise, "group", by="t")
    assert "In '0 - 1 at t = 17': Subject 3 " in said["dominant_subject"]


def test_more_resamples_are_advised_only_for_the_rows_that_they_help():
    design = Design(normal(24, 5), groups_of(4, 20), within="t")
    table = partial(design.pairwise, "t", by="group", method="signflip", rng=0)
    with warns("too_few_resamples", match="at 0.05: n_resamples=99 .* Raising it helps where"):
        table(n_resamples=99)
    with warns(
        "too_few_resamples", match=r"in 10 of 20 rows: .* below [\d.]+ method='welch'[^.]*\.$"
    ):
        table(n_resamples=999)


def test_an_outlier_that_hides_a_finding_is_named_where_each_row_has_its_own_scales():
    x = normal(30, 4, 3)
    x[:15, 1:] += 1.5
    x[20, 2] += 50
    design = Design(x, groups_of(15, 15), within=["week", "variable"])
    options = {"by": "week", "compare": "profile", "standardize": "variable"}
    table, said = with_codes(design.pairwise, "group", **options)
    assert table["pvalue_adj"].iloc[2] > 0.05
    assert "week = 2': Subject 20 " in said["dominant_subject"]


def test_an_outlier_is_named_among_groups_of_different_lengths():
    groups = {name: normal(12, 3 + seed, seed=seed) for seed, name in enumerate("abcd")}
    groups["a"] += 3
    groups["d"][0] += 100
    with warns("dominant_subject", match="Subject \\('d', 0\\)"):
        Design.from_groups(groups).pairwise("group")


def test_a_group_of_three_warns_in_a_standardized_table():
    design = Design(normal(15, 4, 3), groups_of(3, 12), within=["week", "variable"])
    options = {"by": "week", "compare": "profile", "standardize": "variable"}
    assert "small_group" in codes_of(design.pairwise, "group", **options)


def test_a_doubtful_pearson_pvalue_is_found_behind_stronger_findings():
    x = normal(52, 40, seed=6)
    x[:26, :3] += 3
    x[:26, 3:6] += 0.8
    with warns("pearson_small_sample", match="t = 4"):
        Design(x, groups_of(26, 26), within="t").pairwise("group", by="t", method="pearson")


def test_weak_evidence_in_one_finding_hides_no_strong_evidence_in_the_next():
    x = normal(24, 3, seed=2)
    x[:4, 1] *= 2.2
    x[:4, :2] += [4, 3]
    with warns("unequal_variances", match="t = 1"):
        Design(x, groups_of(4, 20), within="t").pairwise("group", True, by="t")


def test_a_swamping_measurement_is_found_beside_a_row_that_is_more_uneven():
    x = normal(300, 2, 4) * [[4.3, 1, 1, 0.1], [6, 1, 1, 3]]
    design = Design(x, groups_of(150, 150), within={"t": [0, 1], "variable": list("abcd")})
    with warns("dominant_measurement", match="t = 1"):
        design.pairwise("group", by="t", compare="profile")


@pytest.mark.parametrize(
    "option", [{"standardize": "variable"}, {"cov_equal": True, "method": "pearson"}]
)
def test_false_alarms_do_not_add_up_over_rows_that_run_alone(option):
    n_warned = 0
    for seed in range(6):
        x = normal(60, 60, 3, seed=seed)
        x[:30] += [3, 0, 0] if "cov_equal" in option else 0
        design = Design(x, groups_of(30, 30), within=["gene", "variable"])
        n_warned += bool(codes_of(design.pairwise, "group", by="gene", compare="profile", **option))
    assert n_warned <= 1


def exponential_groups(sd_of_log_ratios, n_curves, seed, labels=(0, 1)):
    """Groups of 30 clusters with equal means, and at 200 times a ratio of SDs each."""
    rng = np.random.default_rng(seed)
    clusters = np.arange(30 * len(labels)).repeat(n_curves)
    groups = clusters // 30
    sds = rng.lognormal(0, sd_of_log_ratios, (len(labels), 200))
    x = (rng.exponential(size=(clusters.max() + 1, 200)) - 1)[clusters] * sds[groups]
    x += normal(*x.shape) / 20
    # A true effect makes sure that there is a finding to doubt.
    x[:, 0] += 20 * groups
    return x, np.array(labels)[groups], clusters if n_curves > 1 else None


def warn_of_ratios(x, groups, clusters=None, **options):
    """Whether a table does, and whether `locate` does."""
    design = Design(x, groups, within="t", clusters=clusters, **options)
    _, of_table = with_codes(design.simple_effects, "group", by="t")
    # The default might take the bootstrap, which needs no warning.
    method = "permutation" if clusters is None else None
    _, of_locations = with_codes(design.locate, "group", n_resamples=99, rng=0, resampling=method)
    return [
        "which group varies more" in said.get("skewed", "") for said in (of_table, of_locations)
    ]


@pytest.mark.parametrize("labels", [(0, 1), (0, 1, 2), (1, 2, 0), (2, 0, 1)])
@pytest.mark.parametrize("n_curves", [1, 3])
@pytest.mark.parametrize(("sd_of_log_ratios", "is_harmful"), [(0, False), (0.5, True)])
def test_skewness_does_not_cancel_where_each_time_has_its_own_noisier_group(
    sd_of_log_ratios, is_harmful, n_curves, labels
):
    for seed in range(3):
        data = exponential_groups(sd_of_log_ratios, n_curves, seed, labels)
        assert warn_of_ratios(*data) == [is_harmful] * 2


def test_a_constant_group_does_not_hide_the_ratios_of_the_others():
    x, groups, _ = exponential_groups(0.5, 1, 0, (0, 1, 2))
    x[groups == 2, 1:] = 0
    assert warn_of_ratios(x, groups)[0]


def test_variances_that_differ_only_by_the_effect_or_by_drop_out_are_no_varying_ratios():
    rng, groups = np.random.default_rng(0), groups_of(40, 40)
    x = rng.exponential(size=(80, 100))
    x[groups == 1, :20] *= 5
    assert warn_of_ratios(x, groups) == [False, False]
    has_left = np.arange(100) > np.where(groups, rng.uniform(10, 140, 80), 100)[:, None]
    assert warn_of_ratios(np.where(has_left, np.nan, x), groups, missing="keep") == [False, False]
