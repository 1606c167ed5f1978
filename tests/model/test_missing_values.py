import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from hdrm import HDRMError, HDRMWarning, Hypothesis, simulation
from hdrm import RepeatedMeasuresDesign as Design
from tests.dense import pseudo_ranks
from tests.inference.test_locate import all_signs, literal_f, null_residuals
from tests.support import (
    NAMED,
    assert_same,
    assert_same_table,
    draw,
    f_numbers,
    quiet,
    recorded_codes,
    recorded_warnings,
    stacked,
    trial,
    warns,
    with_codes,
)

FORMULA = "observed ~ arm * week | id"


def with_missing_values(sizes, d, seed=0, share=0.2):
    rng = np.random.default_rng(seed)
    x, codes = stacked(draw(sizes, d, seed))
    is_missing = rng.random(x.shape) < share
    is_missing[np.concatenate([np.arange(n) < 4 for n in sizes])] = is_missing[:, 0] = False
    return np.where(is_missing, np.nan, x + 2 * rng.normal(size=(len(x), 1))), codes


def generalized_least_squares(x, z):
    observed, d = ~np.isnan(x), x.shape[1]
    r = np.zeros(x.shape)
    for t in range(d):
        own = observed[:, t]
        r[own, t] = x[own, t] - z[own] @ np.linalg.lstsq(z[own], x[own, t], rcond=None)[0]
    off = ~np.eye(d, dtype=bool)
    rho = (
        (r.T @ r)[off].sum() / (observed.T @ (observed * 1))[off].sum() / np.mean(r[observed] ** 2)
    )
    rho = np.clip(rho, 1e-9, 0.999)
    # Subjects are independent, so each adds its own term to the normal equations.
    information, score = 0, 0
    for values, row, seen in zip(x, z, observed, strict=True):
        design = np.kron(row, np.eye(d))[seen]
        weighted = np.linalg.solve(rho + (1 - rho) * np.eye(seen.sum()), design)
        information += design.T @ weighted
        score += weighted.T @ values[seen]
    return np.linalg.solve(information, score).reshape(-1, d)


@quiet
@given(st.integers(0, 1000), st.sampled_from([3, 14]), st.integers(0, 2))
def test_the_means_are_dense_generalized_least_squares(seed, d, q):
    x, codes = with_missing_values([7, 9], d, seed)
    covariates = np.random.default_rng(seed + 1).normal(size=(16, q))
    design = Design(x, codes, missing="keep", covariates=covariates if q else None)
    z = np.column_stack([np.eye(2)[codes], covariates - covariates.mean(axis=0)])
    np.testing.assert_allclose(design.means, generalized_least_squares(x, z)[:2], atol=1e-9)


@pytest.mark.parametrize("name", NAMED)
def test_without_missing_values_keep_changes_nothing(name):
    x, codes = stacked(draw([7, 9], 5))
    for method in (None, "welch"):
        assert_same(
            Design(x, codes, missing="keep").test(name, method=method),
            Design(x, codes).test(name, method=method),
        )


def test_every_constructor_and_store_scale_and_order(tmp_path):
    data = trial()
    wide, arms = (
        data.pivot(index="id", columns="week", values="observed"),
        data.groupby("id")["arm"].first(),
    )
    expected = Design.from_formula(FORMULA, data, missing="keep").test("interaction")
    np.save(tmp_path / "x.npy", wide)
    for design in (
        Design.from_formula(FORMULA, data.dropna().sample(frac=1, random_state=0), missing="keep"),
        Design(wide[::-1] * 1e150, arms, missing="keep"),
        Design(np.ma.masked_invalid(wide) + 1e6, arms, missing="keep"),
        Design(np.load(tmp_path / "x.npy", "r"), arms, missing="keep"),
        Design.from_groups({arm: wide[arms == arm] for arm in set(arms)}, missing="keep"),
    ):
        np.testing.assert_allclose(f_numbers(design.test("interaction")), f_numbers(expected), 1e-7)
    summary, low = str(expected.summary()), wide[arms == "low"]
    assert "completely at random" in " ".join(summary.split())
    assert ["low", f"{low.isna().mean(axis=None):.1%}", str(low.count().min())] in map(
        str.split, summary.splitlines()
    )


@quiet
def test_groups_of_unequal_dimension():
    first, second = with_missing_values([8], 6)[0], with_missing_values([9], 4, 1)[0]
    design = Design.from_groups({"a": first, "b": second}, missing="keep")
    for name, x in (("a", first), ("b", second)):
        alone = Design(x, missing="keep").means.iloc[0]
        # Only the common correlation links the groups.
        np.testing.assert_allclose(design.means.loc[name].dropna(), alone, atol=0.05)
    level = design.pairwise("group")
    assert level["difference"].item() == pytest.approx(design.means.mean(axis=1) @ [1, -1])
    padded = np.vstack([first, np.pad(second, ((0, 0), (0, 2)), constant_values=np.nan)])
    ranks = pseudo_ranks(padded, np.repeat([0, 1], [8, 9]))
    effects = Design.from_groups({"a": ranks[:8], "b": ranks[8:, :4]}, missing="keep").means
    np.testing.assert_allclose(
        design.ranked().test("zero").conf_int()["estimate"], effects.to_numpy().ravel()[:10]
    )


@pytest.mark.parametrize("covariates", [None, "baseline + age"])
def test_tables_intervals_and_tests_agree(covariates, monkeypatch):
    data = trial().assign(half=lambda t: t["week"] > 12, step=lambda t: (t["week"] - 1) % 12)
    design = Design.from_formula(
        "observed ~ arm * half * step | id", data, missing="keep", covariates=covariates
    )
    calls = [
        lambda: design.pairwise("arm", by="half"),
        lambda: design.simple_effects("arm", by="step"),
        lambda: design.simple_effects("arm:step", by="half"),
    ]
    outcomes = [with_codes(call) for call in calls]
    at_once = [table for table, _ in outcomes]
    np.testing.assert_allclose(
        design.locate("arm:step", n_resamples=99).table["pvalue"], at_once[2]["pvalue"]
    )
    np.testing.assert_allclose(
        2 * stats.t.sf(abs(at_once[0].eval("difference / se")), at_once[0]["df"]),
        at_once[0]["pvalue"],
    )
    monkeypatch.setattr("hdrm._inference.all_rows.AllRows.is_possible", False)
    for outcome, call in zip(outcomes, calls, strict=True):
        assert_same_table(outcome, with_codes(call), rtol=1e-8)


@quiet
@pytest.mark.parametrize("q", [0, 1])
def test_a_location_uses_the_subjects_it_has(q):
    x, codes = with_missing_values([5, 5], 6, share=0.5)
    covariate = np.random.default_rng(0).normal(size=(10, q))
    loc = Design(x, codes, missing="keep", covariates=covariate if q else None).locate("group")
    z, contrast = np.column_stack([np.eye(2)[codes], covariate]), np.array([[1, -1, 0][: 2 + q]])
    maxima = np.zeros((2, 511))
    for t, own in enumerate(~np.isnan(x.T)):
        f, scaled = literal_f(x[own, t, None, None], z[own], contrast)
        assert loc.table.loc[t, "statistic"] == pytest.approx(f.item())
        kinds = scaled, null_residuals(x[own, t, None, None], z[own], contrast)
        for of_kind, residuals in zip(maxima, kinds, strict=True):
            flipped = all_signs(10)[:, own].T[:, :, None] * residuals
            np.maximum(of_kind, literal_f(flipped, z[own], contrast)[0], out=of_kind)
    np.testing.assert_allclose(loc.null_distribution, np.sort(maxima).max(axis=0), 1e-8, 1e-20)
    if not q:
        theirs = stats.ttest_ind(x[:5], x[5:], equal_var=False, nan_policy="omit")
        np.testing.assert_allclose(loc.table["pvalue"], theirs.pvalue)


def test_a_location_that_too_few_subjects_complete_is_left_out():
    x = draw([8], 6)[0].reshape(8, 2, 3)
    x[:4, 0, 1] = x[4:7, 1, 1] = np.nan
    with warns("not_tested", match="1 location"):
        assert Design(x, missing="keep").locate("axis1").table["pvalue"].isna().tolist() == [
            False,
            True,
            False,
        ]


def drop_out(seed, dependence):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(80, 6)) + rng.normal(size=(80, 1))
    leaves = rng.random(x.shape) < 1 / (1 + np.exp(2.5 - dependence * x))
    x[:, 1:][leaves[:, :-1].cumsum(axis=1) > 0] = np.nan
    return Design(x, np.arange(80) % 2, missing="keep")


def test_dropout_warns_only_where_it_depends_on_the_data():
    with warns("informative_drop_out", match="high values"):
        drop_out(0, 1)
    with recorded_warnings() as caught:
        for seed in range(200):
            drop_out(seed, 0)
    assert len(caught) <= 6


@pytest.mark.parametrize("unit", [1, 10, 1000])
def test_dropout_is_seen_in_variables_that_point_opposite_ways(unit):
    rng = np.random.default_rng(0)
    health = rng.normal(size=(80, 1, 6)) + rng.normal(size=(80, 1, 1))
    x = (health + 0.1 * rng.normal(size=(80, 2, 6))) * [[unit], [-1]]
    leaves = rng.random(health.shape) < 1 / (1 + np.exp(2.5 + health))
    x[:, :, 1:][(leaves[:, :, :-1].cumsum(axis=2) > 0).repeat(2, axis=1)] = np.nan
    within = {"marker": ["albumin", "bilirubin"], "year": range(6)}
    with warns("informative_drop_out", match="low values of 'albumin'"):
        Design(x, np.arange(80) % 2, within=within, missing="keep")


def test_covariates_are_not_blamed_for_the_subjects_who_were_dropped():
    x = np.random.default_rng(0).normal(size=(20, 4))
    x[2:, 3] = np.nan
    with pytest.raises(HDRMError, match=r"Dropped 18 subjects of 20.*2 subjects are too few"):
        Design(x, np.arange(20) % 2, covariates={"age": np.arange(20.0) ** 2})


def test_a_sparse_visit_that_swamps_the_others_is_not_blamed_on_its_unit():
    x = np.random.default_rng(0).normal(size=(300, 5))
    x[6:, 2] = np.nan
    with warns("dominant_measurement", match="2 swamps.*only 6 subjects"):
        Design(x, missing="keep").test("flat")


def test_what_cannot_work_says_so(monkeypatch, tmp_path):
    x, codes = with_missing_values([7, 9], 4)
    with pytest.raises(HDRMError, match="cov_equal=False"):
        Design(x, codes, missing="keep").test(cov_equal=True)
    with warns("subjects_dropped", match="missing='keep'"):
        Design(x, codes)
    x[1:7, 1:] = np.nan
    with pytest.raises(HDRMError, match="at 1, group 0 has 1 and needs 2"):
        Design(x, codes, missing="keep")
    np.save(tmp_path / "x.npy", with_missing_values([40], 1000)[0])
    monkeypatch.setenv("HDRM_MEMORY_LIMIT", "5e5")
    with pytest.raises(HDRMError, match="all the data at once"):
        Design(np.load(tmp_path / "x.npy", "r"), missing="keep")


@quiet
@pytest.mark.parametrize(("shape", "q", "copies"), [((60, 40_000), 0, 4), ((20_000, 25), 3, 25)])
def test_nothing_is_d_by_d_or_n_by_n(shape, q, copies):
    rng = np.random.default_rng(0)
    x, covariates = (
        np.where(rng.random(shape) < 0.2, np.nan, rng.normal(size=shape)),
        rng.normal(size=(shape[0], q)),
    )
    tracemalloc.start()
    Design(x, np.arange(len(x)) % 2, missing="keep", covariates=covariates if q else None).test(
        "interaction"
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < copies * x.nbytes


def test_simulated_studies_have_missing_values():
    scenario = simulation.Scenario(
        {"a": 12, "b": 15},
        30,
        missing={"b": 0.4, "a": 0.1},
        covariance=simulation.compound_symmetry(0.8),
    )
    x = scenario.sample(1)
    np.testing.assert_allclose(
        [np.isnan(own).mean() for own in (x[:12], x[12:])], [0.1, 0.4], atol=0.05
    )
    assert_same(scenario.generate(1).test(), Design(x, [0] * 12 + [1] * 15, missing="keep").test())
    assert (
        0.02
        < simulation.rejection_rate(scenario, Hypothesis("group"), n_simulations=400, rng=1).rate
        < 0.085
    )
    assert (~np.isnan(simulation.Scenario(4, 9, missing=0.9).sample(0))).sum(axis=0).min() == 3
    with pytest.raises(HDRMError, match="share"):
        simulation.Scenario(4, 9, missing=20)


def test_the_plot_of_the_missing_values():
    x, codes = with_missing_values([7, 9], 4)
    bottom = Design(x, codes, missing="keep").plot_gaps().axes[1]
    np.testing.assert_allclose(
        bottom.patches[1].get_data().values, 100 * np.isnan(x[7:]).mean(axis=0)
    )
    with pytest.raises(HDRMError, match="no missing values"):
        Design(np.nan_to_num(x)).plot_gaps()


@quiet
@pytest.mark.parametrize(("left", "noted"), [(3, True), (6, False)])
def test_the_summary_says_when_few_subjects_remain_at_a_measurement(left, noted):
    x, codes = stacked(draw([10, 12], 5))
    x[left:10, -1] = np.nan
    summary = str(Design(x, codes, missing="keep").test().summary())
    assert (f"only {left} subjects at some measurement" in " ".join(summary.split())) == noted


@quiet
def test_a_bootstrap_sample_too_small_for_its_regression_gives_no_infinite_statistic():
    rng = np.random.default_rng(0)
    x = np.where(rng.random((10, 14)) < 0.2, np.nan, rng.normal(size=(10, 14)))
    covariates = {"x": rng.normal(size=10), "w": rng.normal(size=10)}
    design = Design(x, covariates=covariates, missing="keep")
    with np.errstate(divide="raise"):
        loc = design.locate("x", resampling="bootstrap", n_resamples=999, rng=0)
    assert np.isfinite(loc.null_distribution).all()


def test_a_finding_in_the_mean_of_sides_with_missing_values_at_many_times_warns():
    n_found, n_silent = 0, 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(12, 2, 3000)) + 2 * rng.normal(size=(12, 1, 3000))
        x[rng.random(x.shape) < 0.25] = np.nan
        with recorded_codes() as codes:
            within = {"side": ["left", "right"], "time": range(3000)}
            design = Design(x, np.arange(12) // 6, within=within, missing="keep")
            is_found = design.test("group:time").pvalue <= 0.05
        n_found += is_found
        n_silent += is_found and "imputed_variance" not in codes
    assert n_silent <= 1 < 4 < n_found


def test_a_group_outside_the_hypothesis_does_not_silence_that_warning():
    n_found = 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(32, 2, 3000)) + 2 * rng.normal(size=(32, 1, 3000))
        x[12:] = 10 * rng.normal(size=(20, 2, 3000))
        x[rng.random(x.shape) < 0.25] = np.nan
        with recorded_codes() as codes:
            within = {"side": ["left", "right"], "time": range(3000)}
            design = Design(x, np.arange(32).clip(max=12) // 6, within=within, missing="keep")
            is_found = design.test(Hypothesis([[1, -1, 0]], "time")).pvalue <= 0.05
        n_found += is_found
        assert is_found == ("imputed_variance" in codes)
    assert n_found


def test_missing_values_do_not_hide_skewness_of_both_signs():
    for seed in range(5):
        rng = np.random.default_rng(seed)
        x = (rng.lognormal(size=(40, 30)) - np.exp(0.5)) * (-1) ** np.arange(30)
        x[rng.random(x.shape) < 0.4] = np.nan
        with warnings.catch_warnings(action="ignore", category=HDRMWarning):
            loc = Design(x, missing="keep").locate("zero", n_resamples=19)
        assert loc.resampling == "bootstrap"


def test_a_finding_counts_the_subjects_that_its_skewed_location_has():
    n_found, n_silent = 0, 0
    for seed in range(150):
        rng = np.random.default_rng(seed)
        x = np.where(rng.random((20, 10)) < 0.45, np.nan, rng.gamma(2, size=(20, 10)) - 2)
        with recorded_codes() as codes:
            loc = Design(x, missing="keep").locate("zero", n_resamples=99, rng=0)
        n_found += loc.pvalue <= 0.05
        n_silent += loc.pvalue <= 0.05 and "skewed" not in codes
    assert n_silent <= 7 < 14 < n_found


@pytest.mark.parametrize(("sizes", "seen"), [((10, 10), [0, 1, 10, 11]), ((20,), [0, 1])])
def test_a_location_with_two_subjects_in_each_group_does_not_hide_the_others(sizes, seen):
    groups = np.arange(len(sizes)).repeat(sizes)
    x = np.random.default_rng(0).normal(size=(20, 30))
    x[groups == 0, 25:] += 3
    x[np.setdiff1d(np.arange(20), seen), 10] = np.nan
    term = "group" if len(sizes) > 1 else "zero"
    with warns("not_tested", match="1 location"):
        loc = Design(x, groups, missing="keep").locate(term, rng=1)
    expected = Design(np.delete(x, 10, axis=1), groups).locate(term, rng=1)
    assert loc.pvalue == expected.pvalue < 0.01
    assert loc.critical_value == pytest.approx(expected.critical_value)


@pytest.mark.parametrize("missing", ["keep", "mar"])
def test_the_warning_about_a_tiny_group_names_its_locations(missing):
    x = np.random.default_rng(0).normal(size=(20, 30))
    x[2:10, 7], x[3:10, 12] = np.nan, np.nan
    design = Design(x, np.arange(20) // 10, missing=missing)
    _, said = with_codes(design.locate, "group", resampling="signs", n_resamples=19)
    assert "only 2 subjects at some locations (under 4 at 7, 12)" in said["small_group"]


def test_a_location_where_only_a_group_of_two_varies_does_not_hide_the_others():
    groups, x = np.arange(20) // 10, np.random.default_rng(0).normal(size=(20, 30))
    x[:10, 25:] += 3
    x[2:10, [7, 8]], x[10:, 7] = np.nan, 0.1
    with warnings.catch_warnings(action="ignore", category=HDRMWarning):
        loc = Design(x, groups, missing="keep").locate("group", resampling="signs", rng=1)
        others = Design(np.delete(x, 7, axis=1), groups, missing="keep")
        expected = others.locate("group", resampling="signs", rng=1)
    assert loc.table.loc[7].isna().all()
    np.testing.assert_allclose(loc.table.drop(7), expected.table)
    assert loc.pvalue < 0.01


@pytest.mark.parametrize("size", [2, 3, 5])
def test_a_location_without_a_test_does_not_count_as_a_small_group(size):
    groups, x = np.repeat([0, 1], [8, 20]), np.random.default_rng(0).lognormal(size=(28, 60))
    x[:, 7] = np.nan
    x[:size, 7] = x[-size:, 7] = 0
    options = {"resampling": "signs", "correction": "cluster", "n_resamples": 199, "rng": 1}
    loc, said = with_codes(Design(x, groups, missing="keep").locate, "group", **options)
    assert "skewed" in said
    assert "small_group" not in said
    x[:, 7] = 0
    x[0, 7] = np.nan
    expected, _ = with_codes(Design(x, groups, missing="keep").locate, "group", **options)
    pd.testing.assert_frame_equal(loc.table, expected.table)
    assert loc.critical_value == expected.critical_value


@pytest.mark.parametrize(
    ("subject", "shortage"),
    [(5, "3 subjects"), (0, r"2 subjects at some locations \(under 3 at 7\)")],
)
def test_a_tiny_group_is_blamed_only_on_the_locations_that_shrink_it(subject, shortage):
    groups, x = np.repeat([0, 1], [3, 6]), np.random.default_rng(0).normal(size=(9, 30))
    x[subject, 7] = np.nan
    with warns("small_group", match=f"only {shortage}, so .* values, to use rotations"):
        loc = Design(x, groups, missing="keep").locate("group", rng=0)
    assert "since the missing values rule out rotations" in loc.sentence()
    with warns("small_group", match="normal errors"):
        loc = Design(np.delete(x, 7, axis=1), groups, missing="keep").locate("group", rng=0)
    assert loc.resampling == "rotation"


@pytest.mark.parametrize("resampling", ["signs", "permutation", "bootstrap"])
@pytest.mark.parametrize("missing", ["keep", "mar"])
def test_the_scale_of_a_contrast_changes_no_adjusted_pvalue(missing, resampling):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30, 12)) + np.repeat([1.5, 0], 15)[:, None]
    x[:, 1:][rng.random((30, 11)) < 0.1] = np.nan
    design, _ = with_codes(Design, x, np.arange(30) // 15, missing=missing)

    def adjusted(scale):
        hypothesis = Hypothesis(np.array([[scale, -scale]]), np.eye(12))
        options = {"resampling": resampling, "n_resamples": 99, "rng": 0}
        return with_codes(design.locate, hypothesis, **options)[0].table["pvalue_adj"]

    for scale in (1e-9, 1e7, 1.1e7, 1e9):
        np.testing.assert_array_equal(adjusted(scale), adjusted(1))
