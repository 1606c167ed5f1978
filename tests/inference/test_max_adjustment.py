"""The rows of a table, adjusted by the largest resampled F."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hdrm import HDRMError
from hdrm import RepeatedMeasuresDesign as Design
from hdrm._analysis import max_adjustment
from hdrm._analysis.design import model_of
from hdrm._analysis.max_adjustment import adjust_by_maximum
from hdrm._contrasts import tables
from hdrm._contrasts.axes import Axis
from tests.support import quiet, with_codes


def adjusted(design, rows, cov_equal=False, n_resamples=9999):
    rng = np.random.default_rng(1)
    return adjust_by_maximum(model_of(design), rows, cov_equal, 0.05, n_resamples, rng)


def pairs_of(design, factor="group", by=None, compare="level", scaled=()):
    return tables.pairs(model_of(design).layout, factor, compare, by, list(scaled))


def samples(sizes, shifts):
    """With a variance of exactly 1 in each, so that Welch's statistic is the pooled one."""
    rng = np.random.default_rng(0)
    groups = [stats.zscore(rng.normal(size=n), ddof=1) for n in sizes]
    groups = [group + shift for group, shift in zip(groups, shifts, strict=True)]
    return Design(np.concatenate(groups)[:, None], np.arange(len(sizes)).repeat(sizes)), groups


def assert_within_simulation_error(found, expected, n_resamples=9999):
    errors = np.sqrt(expected * (1 - expected) / n_resamples)
    assert (np.abs(found - expected) <= 4 * errors + 1 / n_resamples).all(), (found, expected)


@pytest.mark.parametrize("cov_equal", [False, True])
def test_large_groups_give_dunnetts_test(cov_equal):
    design, (control, *others) = samples([300, 400, 500, 350], [0, 0.05, 0.12, 0.18])
    rows = pairs_of(design)
    rows = replace(rows, axes=(Axis.of_pairs(rows.axes[0].factor, 0),))
    found, theirs = (
        adjusted(design, rows, cov_equal),
        stats.dunnett(*others, control=control, random_state=0),
    )
    assert_within_simulation_error(found.pvalue_adj, theirs.pvalue)
    low, high = theirs.confidence_interval()
    critical = (high - low) / (high + low) * theirs.statistic
    assert found.critical_value == pytest.approx(critical[0], abs=0.06)


@quiet
def test_a_pooled_variance_gives_tukeys_test_in_small_groups():
    design, means = samples([4, 4, 4, 4], [0, 0.5, 1, 2])
    found = adjusted(design, pairs_of(design), cov_equal=True)
    assert found.words.startswith("9,999 rotations")
    expected = stats.tukey_hsd(*means).pvalue[np.triu_indices(4, 1)]
    assert_within_simulation_error(found.pvalue_adj, expected)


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
    rows = pairs_of(design, "arm", by=["sex", "week"])
    found = adjusted(design, rows)
    loc = design.locate("arm", ["sex", "week"], pairs=True, rng=1)
    expected = loc.table["pvalue_adj"].reorder_levels(rows.index().names).loc[rows.index()]
    np.testing.assert_array_equal(found.pvalue_adj, expected)
    assert found.critical_value**2 == pytest.approx(loc.critical_value)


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
    rows = pairs_of(design, term, by) if table == "pairwise" else None
    rows = rows or tables.simple_effects(model_of(design).layout, term, by, [])
    found = adjusted(design, rows, cov_equal, n_resamples=99)
    shown = getattr(design, table)(term, by=by, method="welch", cov_equal=cov_equal)
    np.testing.assert_allclose(kept[0].statistics.pvalue, shown["pvalue"])
    if "se" in shown:
        t = shown.get("difference", shown.get("estimate")) / shown["se"]
        np.testing.assert_allclose(kept[0].statistics.statistic, t**2)
        np.testing.assert_array_equal(found.pvalue_adj <= 0.05, t.abs() > found.critical_value)


def test_its_warnings_name_no_option_that_tables_lack():
    rng = np.random.default_rng(0)
    x = np.exp(rng.normal(size=(24, 30)))
    design = Design(x + 5 * (np.arange(24) < 8)[:, None], np.arange(24) // 8)
    loc, codes = with_codes(design.locate, "group", pairs=True, cov_equal=True, rng=1)
    assert any("resampling=" in warning.message for warning in loc.warnings)
    found = adjusted(design, pairs_of(design, by="measurement"), cov_equal=True).diagnostics
    assert {diagnostic.code for diagnostic in found} == set(codes)
    assert not any("resampling" in diagnostic.message for diagnostic in found)


def test_rows_with_their_own_scales_are_refused():
    design = trial()
    with pytest.raises(HDRMError, match="each row has its own"):
        adjusted(design, pairs_of(design, "arm", scaled=["week"]))
