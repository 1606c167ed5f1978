"""The rows of a table, adjusted by the largest resampled F."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hdrm import HDRMError, summarize
from hdrm import RepeatedMeasuresDesign as Design
from hdrm._analysis import max_adjustment
from tests.support import quiet, with_codes


def samples(sizes, shifts):
    """With a variance of exactly 1 in each, so that Welch's statistic is the pooled one."""
    rng = np.random.default_rng(0)
    groups = [stats.zscore(rng.normal(size=n), ddof=1) for n in sizes]
    groups = [group + shift for group, shift in zip(groups, shifts, strict=True)]
    return Design(np.concatenate(groups)[:, None], np.arange(len(sizes)).repeat(sizes)), groups


def assert_within_simulation_error(found, expected, n_resamples=9999):
    errors = np.sqrt(expected * (1 - expected) / n_resamples)
    assert (np.abs(found - expected) <= 4 * errors + 1 / n_resamples).all(), (found, expected)


@pytest.mark.parametrize("alternative", ["two-sided", "greater"])
@pytest.mark.parametrize("cov_equal", [False, True])
def test_large_groups_give_dunnetts_test(cov_equal, alternative):
    design, (control, *others) = samples([300, 400, 500, 350], [0, 0.05, 0.12, 0.18])
    options = {"reference": 0, "p_adjust": "max", "alternative": alternative, "rng": 1}
    table = design.pairwise("group", cov_equal, **options)
    theirs = stats.dunnett(*others, control=control, alternative=alternative, random_state=0)
    assert_within_simulation_error(table["pvalue_adj"], theirs.pvalue)
    ends = table[["lower", "upper"]].to_numpy().T
    np.testing.assert_allclose(ends, theirs.confidence_interval(), atol=0.06 * table["se"].max())


@quiet
def test_a_pooled_variance_gives_tukeys_test_in_small_groups():
    design, means = samples([4, 4, 4, 4], [0, 0.5, 1, 2])
    table = design.pairwise("group", cov_equal=True, p_adjust="max", rng=1)
    assert "9,999 rotations" in " ".join(str(summarize(table)).split())
    expected = stats.tukey_hsd(*means).pvalue[np.triu_indices(4, 1)]
    assert_within_simulation_error(table["pvalue_adj"], expected)


def trial(variant=""):
    rng = np.random.default_rng(0)
    between = pd.DataFrame({"sex": np.arange(75) % 2, "arm": np.arange(3).repeat([18, 25, 32])})
    x = rng.normal(size=(75, 4)) + np.outer(between["arm"], np.arange(4)) / 5
    if "keep" in variant or "mar" in variant:
        x[::7, 2:] = np.nan
    return Design(
        x,
        between,
        within="week",
        missing="mar" if "mar" in variant else "keep",
        covariates={"age": rng.normal(size=75)} if "age" in variant else None,
        clusters=np.arange(75) // 2 if "clusters" in variant else None,
    )


def test_it_is_locate_in_the_order_of_the_table():
    design = trial()
    table = design.pairwise("arm", by=["sex", "week"], p_adjust="max", rng=1)
    loc = design.locate("arm", ["sex", "week"], pairs=True, rng=1)
    expected = loc.table.reorder_levels(table.index.names).loc[table.index]
    columns = ["pvalue_adj", "lower", "upper"]
    np.testing.assert_allclose(table[columns], expected[columns])


@quiet
@pytest.mark.parametrize(
    "variant", ["", "cov_equal", "keep", "mar", "age", "age keep", "age mar", "clusters"]
)
@pytest.mark.parametrize(
    ("table", "term", "by"),
    [
        ("pairwise", "arm", None),
        ("pairwise", "arm", "week"),
        ("pairwise", "week", None),
        ("pairwise", "week", "arm"),
        ("simple_effects", "sex", "week"),
        ("simple_effects", "arm", "sex"),
        ("simple_effects", "week", "arm"),
    ],
)
def test_it_judges_the_statistics_that_the_table_shows(monkeypatch, variant, table, term, by):
    design, cov_equal, kept = trial(variant), variant == "cov_equal", []
    adjust = max_adjustment.adjust_by_resampling

    def keep(*arguments, **options):
        kept.append(adjust(*arguments, **options))
        return kept[0]

    monkeypatch.setattr(max_adjustment, "adjust_by_resampling", keep)
    shown = getattr(design, table)(term, cov_equal, by=by, p_adjust="max", n_resamples=99, rng=1)
    np.testing.assert_allclose(kept[0].statistics.pvalue, shown["pvalue"])
    if "se" in shown:
        t = shown.get("difference", shown.get("estimate")) / shown["se"]
        np.testing.assert_allclose(kept[0].statistics.statistic, t**2)
        excludes_zero = shown["lower"] * shown["upper"] > 0
        np.testing.assert_array_equal(shown["pvalue_adj"] <= 0.05, excludes_zero)


def test_its_warnings_name_no_option_that_tables_lack():
    rng = np.random.default_rng(0)
    x = np.exp(rng.normal(size=(18, 2)))
    design = Design(x + 5 * (np.arange(18) < 6)[:, None], np.arange(18) // 6)
    loc, codes = with_codes(design.locate, "group", pairs=True, rng=1)
    assert any("resampling=" in warning.message for warning in loc.warnings)
    _, said = with_codes(design.pairwise, "group", by="measurement", p_adjust="max", rng=1)
    assert said.keys() == codes.keys()
    assert not any("resampling" in message for message in said.values())


@pytest.mark.parametrize(
    ("options", "message"),
    [({"standardize": "week"}, "each row has its own"), ({"method": "signflip"}, "method='welch'")],
)
def test_other_statistics_are_refused(options, message):
    with pytest.raises(HDRMError, match=message):
        trial().pairwise("arm", p_adjust="max", **options)
