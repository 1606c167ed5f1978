"""``missing="mar"``."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hdrm import HDRMError, Hypothesis, contrasts, simulation
from hdrm import RepeatedMeasuresDesign as Design
from hdrm._analysis.design import model_of
from hdrm._model.missing.mar import filling
from hdrm._model.missing.mar import imputation as completion
from tests.literal_drop_out import pseudo_observations
from tests.support import codes_in, f_numbers, quiet, read, trial, warns, with_codes

pytestmark = quiet


def study(n=40, n_visits=6, skipped=0.0, seed=0, n_groups=2):
    """In group order. A third leave, the first subjects of each group never."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, n_visits)).cumsum(axis=1) + rng.normal(size=(n, n_visits))
    groups = np.arange(n) * n_groups // n
    attended = np.where(rng.random(n) < 0.35, rng.integers(1, n_visits, n), n_visits)
    is_missing = (np.arange(n_visits) >= attended[:, None]) | (rng.random(x.shape) < skipped)
    is_missing[np.arange(n) - np.searchsorted(groups, groups) < 6] = False
    is_missing[is_missing.all(axis=1), 0] = False
    return np.where(is_missing, np.nan, x), groups


def design_matrix(groups, covariates=None):
    z = np.eye(groups.max() + 1)[groups]
    return z if covariates is None else np.column_stack([z, covariates - covariates.mean(axis=0)])


def imputed(design):
    return np.asarray(model_of(design).data.source.array).reshape(design.nobs, -1)


def as_long(x, groups, visits=None):
    frame = pd.DataFrame(x, columns=visits).assign(id=range(len(x)), arm=groups)
    return frame.melt(["id", "arm"], var_name="visit", value_name="y").dropna().infer_objects()


@given(
    st.integers(30, 70),
    st.integers(2, 8),
    st.sampled_from([0, 0.15]),
    st.integers(1, 3),
    st.booleans(),
    st.integers(0, 1000),
)
def test_the_pseudo_observations_are_those_of_the_literal_steps(n, d, skipped, a, adjusts, seed):
    x, groups = study(n, d, skipped, seed, a)
    covariates = np.random.default_rng(seed).normal(size=(n, 2)) if adjusts else None
    design = Design(x, groups, missing="mar", covariates=covariates)
    expected = pseudo_observations(x, design_matrix(groups, covariates))
    np.testing.assert_allclose(imputed(design), expected, atol=1e-6)


def unstructured_mixed_model(x, z):
    """Its maximum likelihood coefficients, by the EM algorithm."""
    seen = ~np.isnan(x)
    coefficients, sigma = np.zeros((z.shape[1], x.shape[1])), np.eye(x.shape[1])
    for _ in range(400):
        expected, unexplained = np.where(seen, x, z @ coefficients), np.zeros_like(sigma)
        for pattern in np.unique(seen, axis=0):
            rows, unobserved = (
                np.flatnonzero((seen == pattern).all(axis=1)),
                np.ix_(~pattern, ~pattern),
            )
            across = sigma[np.ix_(pattern, ~pattern)]
            slopes = np.linalg.solve(sigma[np.ix_(pattern, pattern)], across)
            residuals = (x - z @ coefficients)[np.ix_(rows, pattern)]
            expected[np.ix_(rows, ~pattern)] += residuals @ slopes
            unexplained[unobserved] += len(rows) * (sigma[unobserved] - across.T @ slopes)
        coefficients = np.linalg.lstsq(z, expected, rcond=None)[0]
        residuals = expected - z @ coefficients
        sigma = (residuals.T @ residuals + unexplained) / len(x)
    return coefficients


@pytest.mark.parametrize("n", [90, 400])
def test_with_dropout_alone_the_means_are_those_of_the_unstructured_mixed_model(n):
    x, groups = study(n, 4, n_groups=3)
    covariates = np.nan_to_num(x[:, :1]) + np.random.default_rng(1).normal(size=(n, 1))
    design = Design(x, groups, missing="mar", covariates=covariates)
    expected = unstructured_mixed_model(x, design_matrix(groups, covariates))
    np.testing.assert_allclose(design.means, expected[:3], atol=1e-8)


def test_the_antidepressant_trial(antidepressant):
    formula = "CHANGE ~ THERAPY * VISIT | PATIENT"
    design = Design.from_formula(formula, antidepressant, missing="mar", covariates="BASVAL")
    row = design.pairwise("THERAPY", by="VISIT").iloc[-1]
    assert (round(row["difference"], 4), round(row["se"], 4)) == (-2.8033, 1.0978)


@pytest.mark.parametrize("skipped", [0, 0.25])
def test_linearizing_is_close_to_refitting(monkeypatch, skipped):
    """What is left is of second order, and so small beside what the jackknife adds."""
    x, groups = study(300, 5, skipped)
    covariates = np.sin(np.arange(300))
    linearized = imputed(Design(x, groups, missing="mar", covariates=covariates))
    monkeypatch.setattr(completion, "_MOST_ALWAYS_REFITTED", 300)
    exact = imputed(Design(x, groups, missing="mar", covariates=covariates))
    assert 0 < np.std(linearized - exact) < 0.012 * np.nanstd(exact - x)


def test_linearizing_takes_long_histories_and_their_sum(monkeypatch):
    x, groups = study(210, 24, 0.1)
    linearized = Design(x, groups, missing="mar").pairwise("group", by="measurement")
    monkeypatch.setattr(completion, "_MOST_ALWAYS_REFITTED", 300)
    exact = Design(x, groups, missing="mar").pairwise("group", by="measurement")
    np.testing.assert_allclose(linearized["difference"], exact["difference"], atol=1e-9)
    np.testing.assert_allclose(linearized["se"], exact["se"], rtol=0.01)


def test_without_missing_values_nothing_changes():
    x = np.random.default_rng(0).normal(size=(20, 3, 4))
    plain, mar = (Design(x, np.arange(20) % 2, missing=missing) for missing in ("raise", "mar"))
    for method in (None, "welch"):
        assert mar.test(method=method).sentence() == plain.test(method=method).sentence()
    pd.testing.assert_frame_equal(mar.means, plain.means, check_exact=True)


def test_means_intervals_tables_locations_and_plots_share_their_estimates():
    design = Design.from_formula(
        "observed ~ arm * week | id", trial(), missing="mar", covariates="age"
    )
    differences = (design.means.loc["high"] - design.means.loc["low"]).to_numpy()
    hypothesis = Hypothesis([1, -1, 0])
    intervals = design.test(hypothesis).conf_int()
    pairs = design.pairwise("arm", by="week").xs(("high", "low"), level=("first", "second"))
    located = design.locate(hypothesis, n_resamples=99, rng=0).table
    for table in (intervals, pairs.rename(columns={"difference": "estimate"}), located):
        np.testing.assert_allclose(table["estimate"], differences, rtol=1e-9)
        np.testing.assert_allclose(table["se"], intervals["se"], rtol=1e-9)
    np.testing.assert_allclose(located["pvalue"], pairs["pvalue"], rtol=1e-9)
    drawn = [line.get_ydata() for line in design.plot_profiles().axes[0].lines]
    assert any(np.allclose(curve, design.means.loc["low"]) for curve in drawn if len(curve) == 24)


def test_with_values_missing_by_chance_locate_says_which_subjects_it_used():
    x, groups = study(n_groups=3)
    summary = Design(x, groups, missing="keep").locate(Hypothesis([1, -1, 0]), rng=0).summary()
    counts = (~np.isnan(x[groups < 2])).sum(axis=0)
    assert read(r"only the # to # subjects", summary) == [counts.min(), counts.max()]
    assert "all subjects" in str(Design(x, groups, missing="mar").locate("group", rng=0).summary())


def test_every_constructor_and_any_order_of_visits_gives_the_same():
    x, groups = study(skipped=0.1)
    weeks = [f"Week {week}" for week in (1, 2, 4, 10, 12, 24)]
    expected = f_numbers(Design(x, groups, missing="mar").test("identical"))
    shuffled = as_long(x, groups, weeks).sample(frac=1, random_state=0)
    designs = [
        Design.from_formula("y ~ arm * visit | id", shuffled, missing="mar"),
        Design(pd.DataFrame(x, columns=weeks)[sorted(weeks)], groups, missing="mar"),
        Design.from_groups({i: x[groups == i] for i in (1, 0)}, missing="mar"),
    ]
    for design in designs:
        np.testing.assert_allclose(f_numbers(design.test("identical")), expected, rtol=1e-8)


def test_each_level_of_another_factor_is_imputed_alone_in_its_own_unit():
    (left, groups), (right, _) = study(skipped=0.1), study(seed=1)
    x = np.stack([left * 1e-9, 1e9 * (right + 1000)], axis=2)
    within = {"week": range(6), "side": ["left", "right"]}
    design = Design(x, groups, missing="mar", within=within)
    table, of_table = with_codes(design.simple_effects, "group:week", by="side")
    for side, values in (("left", left), ("right", right)):
        alone, of_test = with_codes(Design(values, groups, missing="mar").test, "interaction")
        assert of_test.keys() <= of_table.keys()
        assert table.loc[side, "pvalue"] == pytest.approx(alone.pvalue, rel=1e-6)
    plain = Design(np.stack([left, right], axis=2), groups, missing="mar", within=within)
    scaled, expected = (d.test("group:week", standardize="side") for d in (design, plain))
    np.testing.assert_allclose(f_numbers(scaled), f_numbers(expected), rtol=1e-6)


def test_a_singular_fit_does_not_depend_on_where_zero_is():
    """All who stay have one value at the first visit, so its slope is undetermined."""
    x, groups = study(n_visits=3)
    x[:, 0] = np.where(np.isnan(x[:, 1]), 1, 0)
    plain, shifted = (Design(x + shift, groups, missing="mar") for shift in (0, 500))
    np.testing.assert_allclose(shifted.means - 500, plain.means, atol=1e-4)


def test_a_change_of_zero_at_baseline_predicts_nothing_and_stays_zero():
    x, groups = study(120, 4)
    with_baseline = Design(np.column_stack([np.zeros(120), x]), groups, missing="mar")
    np.testing.assert_allclose(
        imputed(with_baseline)[:, 1:], imputed(Design(x, groups, missing="mar")), atol=1e-7
    )
    assert not imputed(with_baseline)[:, 0].any()


def test_a_visit_that_repeats_the_last_has_no_variance_against_it():
    x, groups = study()
    x[:, 3] = np.where(np.isnan(x[:, 3]), np.nan, x[:, 2] + 1)
    with pytest.raises(HDRMError, match="no variance"):
        Design(x, groups, missing="mar").test(Hypothesis(sub=[0, 0, 1, -1, 0, 0]))


def test_with_too_few_who_return_a_skipped_visit_is_predicted_from_the_history_alone():
    x, groups = study(n_visits=3)
    x[:, 2] = np.nan
    x[[0, 1, 2, 3, 20, 21], 2] = np.arange(6) ** 2
    x[0, 1] = np.nan
    means = Design(x, groups, missing="mar").means.to_numpy()
    np.testing.assert_allclose(means[:, :2], Design(x[:, :2], groups, missing="mar").means)


def test_ranks_are_predicted_too_and_ignore_any_increasing_transformation():
    x, groups = study(skipped=0.1)
    ranked = Design(x, groups, missing="mar").ranked(pseudo=False)
    ranks = pd.Series(x.ravel()).rank().to_numpy().reshape(x.shape)
    by_hand = Design((ranks - 0.5) / np.isfinite(x).sum(), groups, missing="mar")
    again = Design(np.exp(x), groups, missing="mar").ranked(pseudo=False)
    for other in (by_hand, again):
        np.testing.assert_allclose(
            f_numbers(other.test("identical")), f_numbers(ranked.test("identical"))
        )


def test_the_warning_points_here_and_the_reports_state_the_assumption():
    x = np.random.default_rng(0).normal(size=(200, 4)).cumsum(axis=1)
    x[x[:, 1] > 0.7, 2:] = np.nan
    with warns("informative_drop_out", match="missing='mar'"):
        kept = Design(x, missing="keep")
    design = Design(x, missing="mar")
    assert abs(design.means.iloc[0, -1]) < 0.3 < abs(kept.means.iloc[0, -1])
    for result in (pickle.loads(pickle.dumps(design.test())), design.locate("zero", rng=0)):
        assert "informative_drop_out" not in codes_in(result)
        for text in (result.sentence(), " ".join(str(result.summary()).split())):
            assert "earlier values" in text
            assert "o data can confirm" in text
            assert "completely at random" not in text


def test_a_visit_with_too_few_subjects_to_predict_the_others_is_left_out():
    x, groups = study()
    x[np.r_[2:20, 22:40], -1] = np.nan
    with warns("measurements_left_out", match="at 5, there are 4, and missing='mar' needs 6"):
        design = Design.from_formula("y ~ arm * visit | id", as_long(x, groups), missing="mar")
    np.testing.assert_allclose(design.means, Design(x[:, :-1], groups, missing="mar").means)


@pytest.mark.parametrize(
    ("within", "problem"),
    [
        ({"dose": [1, 2], "week": [1, 2, 3]}, "'dose', 'week' each have an order"),
        ({"side": ["l", "r"], "week": ["x", "b", "k"]}, "none of 'side', 'week' has an order"),
    ],
)
def test_the_visits_must_be_clear_or_stated(within, problem):
    x, groups = study()
    x = x.reshape(-1, 3, 2).swapaxes(1, 2)
    with pytest.raises(HDRMError, match=f"{problem}.*visits='week'"):
        Design(x, groups, missing="mar", within=within)
    stated = Design(x, groups, missing="mar", within=within, visits="week")
    np.testing.assert_allclose(
        stated.means.iloc[:, :3], Design(x[:, 0], groups, missing="mar").means
    )


def test_an_order_that_may_not_be_that_of_time_gets_a_warning():
    x, groups = study(n_visits=3)
    with warns("level_order", match="missing='mar'.*alphabet"):
        Design.from_formula(
            "y ~ arm * visit | id", as_long(x, groups, ["x", "b", "k"]), missing="mar"
        )
    with warns("level_order", match="'gene' as visits"):
        Design(x, groups, missing="mar", within="gene")


def test_what_cannot_work_is_refused():
    x, groups = study()
    with pytest.raises(HDRMError, match="visits= belongs to missing='mar'"):
        Design(x, groups, missing="keep", visits="measurement")
    with pytest.raises(HDRMError, match="visits must name a within-subject factor"):
        Design(x, groups, missing="mar", visits="group")
    with pytest.raises(HDRMError, match="need the same visits"):
        Design.from_groups({"a": x[:20], "b": x[20:, :4]}, missing="mar")
    with pytest.raises(HDRMError, match="cov_equal=True cannot"):
        Design(x, groups, missing="mar").test(cov_equal=True)


def test_a_size_beyond_the_limit_is_refused_with_the_visits_that_would_do():
    x, groups = study(1000, 600)
    with pytest.raises(HDRMError, match="beyond the limit") as caught:
        Design(x, groups, missing="mar")
    (fewer,) = read("down to #", caught.value)
    assert 300 < fewer < 600
    assert completion.Cost(1000, int(fewer), 2, 1000).work * fewer <= 1e10


def test_a_window_on_the_last_visit_gives_its_row_of_the_table():
    x, groups = study()
    design = Design(x, groups, missing="mar")
    table, of_table = with_codes(design.pairwise, "group", by="measurement")
    res, of_test = with_codes(design.test, Hypothesis("group", contrasts.window(5)))
    assert res.pvalue == pytest.approx(table["pvalue"].iloc[-1])
    assert of_test.keys() <= of_table.keys()


def test_groups_that_differ_in_what_carries_over_get_a_warning_with_their_slopes():
    def messages(correlations):
        shapes = [simulation.autoregressive(rho) for rho in correlations]
        dropout = simulation.drop_out(0.3)
        x = simulation.Scenario([300, 300], 5, covariance=shapes, missing=dropout).sample(0)
        return with_codes(Design, x, np.arange(600) // 300, missing="mar")[1]

    slopes = read("slope of # in group 1, but # in 0", messages([0.2, 0.8])["mar_unequal_slopes"])
    assert slopes == pytest.approx([0.8, 0.2], abs=0.06)
    assert "mar_unequal_slopes" not in messages([0.6, 0.6]) | messages([0.9, 0.99])


def events(n, seed):
    """Whether a subject has responded by each of 8 visits. 30 % leave, and 10 % are skipped."""
    rng = np.random.default_rng(seed)
    x = np.maximum.accumulate(rng.random((n, 8)) < 0.05, axis=1) * 1.0
    attended = np.where(rng.random(n) < 0.3, rng.integers(1, 8, n), 8)
    is_missing = (np.arange(8) >= attended[:, None]) | (rng.random(x.shape) < 0.1)
    return np.where(is_missing, np.nan, x), np.arange(n) % 2


def test_histories_that_the_donors_hardly_have_are_not_extrapolated(monkeypatch):
    def largest_error():
        designs = (Design(*events(40, seed), missing="mar") for seed in range(40))
        return max(design.mean_table()["se"].max() for design in designs)

    # A proportion among the 70 % who stay has at most this standard error.
    plain = 0.5 / np.sqrt(0.7 * 20)
    assert largest_error() < 3 * plain
    monkeypatch.setattr(filling, "_MOST_LEVERAGE", 1e300)
    assert largest_error() > 6 * plain


def test_damping_and_a_short_history_are_noted():
    x, groups = study(60, 3)
    assert "too few for a slope" not in Design(x, groups, missing="mar").test().summary().extra_txt
    x[:, 0] = np.where(np.isnan(x[:, 1]), x[:, 0], x[:, 0] / 100)
    assert (
        "At 1, 2, the subjects who were seen"
        in Design(x, groups, missing="mar").test().summary().extra_txt
    )
    notes = Design(*study(30, 8), missing="mar").test().summary().extra_txt
    assert "only the last 1 value and the mean" in notes


def test_a_large_sample_is_refitted_where_the_first_order_would_fail():
    x, groups = study(210, 4)
    x[0, 0] = 300
    expected = pseudo_observations(x, design_matrix(groups))
    np.testing.assert_allclose(imputed(Design(x, groups, missing="mar")), expected, atol=1e-5)


def test_subjects_who_leave_along_another_factor_get_a_warning_that_names_it():
    x, groups = study(n_visits=3)
    curves = x[:, :, None] + np.random.default_rng(0).normal(size=(40, 3, 5))
    within = {"session": ["x", "b", "k"], "time": range(5)}
    with warns("mar_no_history", match="any time.*visits='session'"):
        Design(curves, groups, missing="mar", within=within)
    stated = Design(curves, groups, missing="mar", within=within, visits=["session"])
    assert "mar_no_history" not in codes_in(stated.test())


@pytest.mark.parametrize(("n_subjects", "n_dropouts"), [(20, 2), (20, 10), (40, 28), (40, 34)])
def test_that_warning_comes_however_many_leave(n_subjects, n_dropouts):
    x = np.random.default_rng(0).normal(size=(n_subjects, 2, 2))
    x[:n_dropouts, 1] = np.nan
    with warns("mar_no_history", match=f"{n_dropouts} subjects .* any time"):
        Design(x, missing="mar", within={"session": ["acute", "chronic"], "time": [0, 1]})


def test_scattered_missing_values_that_empty_a_short_course_by_chance_get_no_such_warning():
    rng = np.random.default_rng(0)
    x = np.where(rng.random((40, 30, 2)) < 0.3, np.nan, rng.normal(size=(40, 30, 2)))
    design = Design(x, missing="mar", within={"gene": range(30), "time": range(2)}, visits="time")
    assert np.isnan(x).all(axis=2).sum() > 80
    assert "no value at any" not in design.test("time").summary().extra_txt


def test_the_last_subject_of_a_site_gets_a_warning():
    x, groups = study()
    site = np.where(np.arange(40) < 5, "rare", "common")
    x[1:5, 4:] = np.nan
    with warns("mar_leverage", match="At 4, .* subject 0 alone"):
        Design(x, groups, missing="mar", covariates=site)


def test_a_mean_beyond_all_values_gets_a_warning():
    first = np.tile([0.0, 1, 2, 3], 10)
    x = np.column_stack([first, np.where(first < 2, 3 * first, np.nan)])
    with warns("mar_extrapolation", match="observed values at 1"):
        design = Design(x, missing="mar")
    assert design.means.iloc[0, 1] == pytest.approx(4.5)


def test_standardizing_the_visits_frees_the_test_of_their_units():
    x, groups = study(30, 8)
    plain, rescaled = (
        Design(x * units, groups, missing="mar").test("identical", standardize="measurement")
        for units in (1, 10.0 ** np.arange(8))
    )
    np.testing.assert_allclose(f_numbers(rescaled), f_numbers(plain), rtol=1e-7)


def test_data_far_from_zero_keeps_its_test():
    x, groups = study()
    plain, shifted = (Design(x + shift, groups, missing="mar").test() for shift in (0, 1e10))
    assert shifted.pvalue == pytest.approx(plain.pvalue, rel=1e-4)


def test_a_slope_that_is_well_determined_is_extrapolated_however_far():
    rng = np.random.default_rng(0)
    first = rng.normal(size=40) + 20 * (np.arange(40) >= 30)
    x = np.column_stack([first, np.where(first < 10, first + rng.normal(0, 0.3, 40), np.nan)])
    expected = pseudo_observations(x, np.ones((40, 1))).mean(axis=0)
    np.testing.assert_allclose(Design(x, missing="mar").means.iloc[0], expected, rtol=0.015)
