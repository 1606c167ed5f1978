"""`welch` for regressions and clusters, against the literal formulas and classical tests."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, stats

from hdrm import HDRMError, Hypothesis
from hdrm import RepeatedMeasuresDesign as Design
from hdrm._inference import sandwich
from tests.literal_sandwich import Sandwich, dummies
from tests.regressions import F_COLUMNS, MODELS, UNEQUAL, Model, Study
from tests.support import by_both_routes, centring, f_numbers, quiet

pytestmark = quiet
INTERVAL = ["estimate", "se", "df"]
BY_GROUP, CLUSTERED = MODELS["slopes by group"], MODELS["slopes between and inside"]
with_and_without_clusters = pytest.mark.parametrize(
    ("model", "factor", "slope"),
    [(BY_GROUP, "arm", "age"), (CLUSTERED, "sex", "score")],
    ids=["subjects", "clusters"],
)


def assert_close(found, expected, message=""):
    np.testing.assert_allclose(np.asarray(found, float), expected, 1e-7, err_msg=message)


def assert_literal_anova(study, design):
    table = design.anova_table()
    for term, row in table[F_COLUMNS].iterrows():
        assert_close(row, study.literal(term).welch(), term)
    return table


@pytest.mark.parametrize("d", [3, 70])
@pytest.mark.parametrize("name", MODELS)
def test_every_term_has_the_literal_numbers_in_the_table_and_by_both_routes(name, d):
    study = Study(MODELS[name], d=d)
    table = assert_literal_anova(study, study.design())
    assert {"t", *study.model.factors, *study.model.predictors} <= set(table.index)
    for predictor, factors in study.model.interactions.items():
        assert {f"{factor}:{predictor}:t" for factor in factors} <= set(table.index)

    def one_by_one():
        design = study.design()
        return [f_numbers(design.test(term)) for term in table.index]

    for found in by_both_routes(one_by_one):
        assert_close(found, table[F_COLUMNS])


@settings(max_examples=20)
@given(st.sampled_from(list(MODELS)), st.integers(1, 9), st.integers(0, 10**6))
def test_random_studies_have_the_literal_numbers(name, d, seed):
    rng, model = np.random.default_rng(seed), MODELS[name]
    sizes = rng.integers(1, 7, rng.integers(12, 25))
    study = Study(model, sizes if model.is_clustered else [1] * (len(sizes) + 18), d, seed)
    factors = [factor for factor in model.factors if rng.random() < 0.5]
    predictor = str(rng.choice(["", *model.predictors]))
    if predictor and ":".join(factors) not in model.interactions.get(predictor, []):
        factors = []
    term = ":".join(filter(None, [*factors, predictor]))
    res = study.design().test(term or "zero", by="t" if term else None)
    by = ["t"] if term else ["t", *model.factors]
    assert_close(f_numbers(res), study.literal(term, by).welch())


def test_the_studies_reach_the_parts_of_the_formulas_that_are_bounded():
    """Otherwise the comparisons above could pass with κ at a bound, or without a row's variance."""
    for model, term in ((BY_GROUP, "arm:age:t"), (CLUSTERED, "score:t")):
        literal = Study(model, d=70).literal(term)
        literal.welch()
        assert 1 / 69 < literal.kappa < 0.5 < literal.own_share < 1


@pytest.mark.parametrize(("subject", "sizes"), [("id", [1] * 48), ("id/visit", UNEQUAL)])
def test_a_cubic_spline_without_knots_is_tested_as_the_cubic_polynomial(subject, sizes):
    study = Study(Model(("sex",), ("score",), {"score": ["sex"]}, "/" in subject), sizes)
    study.curves["score"] = study.curves["score"].rank(pct=True)
    design = Design.from_formula(f"y ~ sex * bs(score, 3) * t | {subject}", study.long())
    powers = study.curves["score"].to_numpy()[:, None] ** [1, 2, 3]
    table = design.anova_table()
    assert len(table) == 7
    for term, row in table[F_COLUMNS].iterrows():
        literal = study.literal(term.replace("bs(score, 3)", "score"), score=powers)
        assert_close(row, literal.welch(), term)


def test_a_spline_of_a_skewed_predictor_can_be_tested():
    """One subject has a leverage of 0.97, and the unbiased estimate of t1 falls below zero."""
    data = Study(BY_GROUP, [1] * 48).long()
    table = Design.from_formula("y ~ sex * bs(score, 3) * t | id", data).anova_table()
    assert table["pvalue"].notna().all()


def test_a_noise_that_rounding_made_negative_gives_no_test(monkeypatch):
    design = Study(BY_GROUP, [1] * 48).design()
    monkeypatch.setattr(sandwich.ResidualMaker, "square_trace", lambda *_: np.array([-1e9]))
    with pytest.raises(HDRMError, match="cannot be estimated"):
        design.test("arm:t")


def test_a_skewed_covariate_can_be_tested():
    """As above, in a design that has always been accepted."""
    rng = np.random.default_rng(180)
    y, x = rng.normal(size=(40, 5)), rng.lognormal(size=40)
    groups = np.arange(40) % 2
    result = Design(y, groups, within="t", covariates={"x": x}).test("x:t")
    z = np.column_stack([np.eye(2)[groups], x])
    literal = Sandwich(y, z, np.array([[0, 0, 1]]), centring(5), groups)
    assert f_numbers(result) == pytest.approx(literal.welch())
    assert literal.unbiased_t1 < 0


@pytest.mark.parametrize(
    ("sizes", "seed"), [([4, 3, 1, 2, 1, 1, 1, 1, 9, 4, 25], 0), ([2, 9, 2, 9, 4, 1, 3, 2], 24)]
)
def test_few_clusters_make_the_system_for_d_singular_and_it_is_still_solved(sizes, seed):
    study = Study(CLUSTERED, sizes, d=5, seed=seed)
    assert_close(f_numbers(study.design().test("sex:t")), study.literal("sex:t").welch())


def test_a_formula_gives_the_literal_numbers():
    study = Study(MODELS["additive slopes"])
    formula, covariates = "y ~ arm * sex * t | id", "(arm + sex) * age"
    assert_literal_anova(study, Design.from_formula(formula, study.long(), covariates=covariates))
    study = Study(CLUSTERED)
    design = Design.from_formula("y ~ (sex * score + age) * t | id/visit", study.long())
    assert len(assert_literal_anova(study, design)) == 9


@pytest.mark.parametrize("sizes", [UNEQUAL, [2] * 12, [4] * 6])
def test_clusters_as_fixed_effects(sizes):
    study = Study(Model((), ("id", "score"), is_clustered=True), sizes)
    design = Design.from_formula("y ~ t | id/visit", study.long(), covariates="C(id) + score")
    for term in ("score", "score:t"):
        literal = study.literal(term, id=dummies(study.curves["id"]))
        assert_close(f_numbers(design.test(term)), literal.welch(), term)


@pytest.mark.parametrize("strip", [1, 2**20])
@pytest.mark.parametrize(
    ("model", "sizes"),
    [
        (Model(("sex",), ("age",)), [1] * 130),
        (Model((), ("score",), is_clustered=True), [1, 2, 3] * 30),
    ],
    ids=["subjects", "clusters"],
)
def test_many_clusters_are_summed_from_thin_factors(model, sizes, strip, monkeypatch):
    monkeypatch.setattr(sandwich, "_STRIP_FLOATS", strip)
    monkeypatch.setattr(sandwich._PairSums, "dense", lambda _: pytest.fail("Γ was formed"))
    study = Study(model, sizes)
    assert_literal_anova(study, study.design())


@with_and_without_clusters
def test_very_many_rows_take_cr2_and_the_plain_products(model, factor, slope, monkeypatch):
    monkeypatch.setattr(sandwich, "MOST_ROWS_CORRECTED", 0)
    study = Study(model, [1, 2, 3] * 60 if model.is_clustered else [1] * 100)
    for term in (f"{factor}:t", f"{factor}:{slope}:t"):
        expected = study.literal(term).welch(is_corrected=False)
        assert_close(f_numbers(study.design().test(term)), expected, term)


@pytest.mark.parametrize("sizes", [[1] * 2100, [2] * 1100], ids=["subjects", "clusters"])
def test_the_numbers_hardly_move_at_2000_rows(sizes, monkeypatch):
    study = Study(Model(("sex",), ("score",), is_clustered=sizes[0] > 1), sizes)
    found = study.design().anova_table()[F_COLUMNS[:3]]
    monkeypatch.setattr(sandwich, "MOST_ROWS_CORRECTED", 3000)
    in_full = study.design().anova_table()[F_COLUMNS[:3]]
    assert not found.equals(in_full)
    np.testing.assert_allclose(found, in_full, rtol=0.03)


@pytest.mark.parametrize("term", ["arm", "arm:t", "arm:age", "arm:age:t"])
def test_precision_weights(term):
    study = Study(BY_GROUP)
    res = study.design().test(term, weights="precision")
    assert_close(f_numbers(res), study.literal(term).weighted())


@pytest.mark.parametrize("option", [{"weights": "precision"}, {"cov_equal": True}], ids=str)
def test_clusters_have_no_variance_of_a_group_to_weight_by_or_to_pool(option):
    with pytest.raises(HDRMError, match="clusters"):
        Study(MODELS["clusters in groups"]).design().test("arm:t", **option)


@with_and_without_clusters
def test_pairs_and_simple_effects_have_the_literal_numbers(model, factor, slope):
    study = Study(model)
    design, regression = study.design(), study.regression()
    cells, at = np.eye(design.n_groups), np.eye(4)
    pairs = [cells[i] - cells[j] for i, j in zip(*np.triu_indices(len(cells), 1), strict=True)]
    mean, shape = np.ones((4, 4)) / 4, np.eye(4) - 1 / 4
    for table, rows, predictor, t_sub in (
        (design.pairwise(factor), pairs, None, mean),
        (design.pairwise(factor, compare="profile"), pairs, None, at),
        (design.pairwise(f"{factor}:{slope}"), pairs, slope, mean),
        (design.pairwise(f"{factor}:{slope}", compare="shape"), pairs, slope, shape),
        (design.simple_effects(slope, by=factor), cells, slope, mean),
        (design.simple_effects(f"{slope}:t", by=factor), cells, slope, shape),
        (design.simple_effects("t", by=factor), cells, None, shape),
    ):
        literals = [study.sandwich(regression.of_cells(row, predictor), t_sub) for row in rows]
        assert_close(table[F_COLUMNS], [literal.welch() for literal in literals])

    for term in (factor, slope, f"{factor}:{slope}"):
        expected = [study.sandwich(regression.contrast(term), np.diag(t)).welch() for t in at]
        assert_close(design.simple_effects(term, by="t")[F_COLUMNS], expected)
        table = design.locate(term, n_resamples=19, rng=1).table
        assert_close(table["pvalue"], np.array(expected)[:, 3])


@with_and_without_clusters
def test_every_interval_has_the_cr2_error_and_its_degrees_of_freedom(model, factor, slope):
    study = Study(model)
    design, regression = study.design(), study.regression()
    cells, third = np.eye(design.n_groups), study.x[:, [2]]

    def expected(rows, predictor):
        literal = study.sandwich(regression.of_cells(rows, predictor), np.eye(1), third)
        estimate, se, df = literal.estimates()
        return np.column_stack([estimate, se, df])

    assert_close(design.mean_table().xs(2, level="t")[INTERVAL], expected(cells, None))
    table = design.simple_effects(slope, by=[factor, "t"]).xs(2, level="t")
    assert_close(table[INTERVAL], expected(cells, slope))
    assert_close(table["upper"] - table["estimate"], stats.t.isf(0.025, table["df"]) * table["se"])
    table = design.pairwise(f"{factor}:{slope}", by="t").loc[2]
    assert_close(table[["difference", "se", "df"]][:1], expected(cells[0] - cells[1], slope))
    mean_slope = expected(cells.mean(axis=0), slope)
    assert_close(design.test(Hypothesis(slope, [0, 0, 1, 0])).conf_int()[INTERVAL], mean_slope)
    table = design.locate(slope, n_resamples=19, rng=1).table
    assert_close(table.loc[[2], INTERVAL[:2]], mean_slope[:, :2])


def test_clusters_of_one_curve_in_one_group_are_plain_subjects():
    plain, single = (
        Study(Model((), ("age", "site"), {}, flag), [1] * 30) for flag in (False, True)
    )
    # For the several columns of "site", clusters take the shape from their own residuals.
    tables = (study.design().anova_table().loc[["t", "age", "age:t"]] for study in (single, plain))
    pd.testing.assert_frame_equal(*tables, rtol=1e-7)
    located = [study.design().locate("age", n_resamples=19, rng=1) for study in (single, plain)]
    assert_close(*(loc.table[["statistic", "pvalue", "se"]] for loc in located))


@pytest.mark.parametrize("covariates", [None, "C(id)"])
def test_two_curves_of_each_cluster_give_the_paired_t_test(covariates):
    y = np.random.default_rng(0).normal(size=(11, 2)).cumsum(axis=1) + np.array([0, 0.7])
    rows = [(i, side, y[i, j]) for i in range(11) for j, side in enumerate(["left", "right"])]
    data = pd.DataFrame(rows, columns=["id", "side", "y"]).assign(leg=np.arange(22))
    res = Design.from_formula("y ~ side | id/leg", data, covariates=covariates).test("side")
    theirs = stats.ttest_rel(*y.T)
    assert_close(f_numbers(res), [theirs.statistic**2, 1, 10, theirs.pvalue])
    assert_close(res.conf_int()[["lower", "upper"]], [theirs.confidence_interval()])


def test_a_factor_inside_clusters_has_the_epsilon_of_greenhouse_and_geisser():
    y = np.random.default_rng(0).normal(size=(14, 6)).cumsum(axis=1)
    res = Design(y.reshape(-1, 1), np.tile(range(6), 14), clusters=np.arange(14).repeat(6)).test(
        "group"
    )
    values = np.linalg.eigvalsh(np.cov(y - y.mean(axis=1, keepdims=True), rowvar=False))
    assert_close(res.traces[1] / res.traces[0] ** 2, np.sum(values**2) / values.sum() ** 2)
    assert_close(res.df_denom / res.df_num, 13)


def test_random_slopes_leave_a_factor_inside_clusters_its_level():
    """The degrees of freedom of independent curves reject 15 % here."""
    rng, ids, days = np.random.default_rng(0), np.arange(18).repeat(10), np.tile(range(10), 18)
    y = rng.normal(size=(180, 2000)) + rng.normal(size=(18, 2000))[ids] * days[:, None]
    pvalues = Design(y, days, clusters=ids).locate("group", n_resamples=19, rng=1).table["pvalue"]
    assert 0.035 < (pvalues <= 0.05).mean() < 0.065


def test_equal_clusters_give_the_t_test_of_their_means():
    study = Study(Model(("sex",), is_clustered=True), [5] * 14, d=1)
    means = study.long().groupby(["sex", "id"])["y"].mean()
    theirs = stats.ttest_ind(means["f"], means["m"])
    assert_close(f_numbers(study.design().test("sex")), [theirs.statistic**2, 1, 12, theirs.pvalue])


def test_a_slope_keeps_its_level_where_the_variance_follows_the_predictor():
    rng, pvalues = np.random.default_rng(0), []
    for _ in range(100):
        x = rng.lognormal(0, 0.7, 60)
        y = ndimage.gaussian_filter1d(rng.normal(size=(60, 101)), 10) * (0.3 + x)[:, None]
        pvalues.append(Design(y, within="t", covariates={"x": x}).test("x", by="t").pvalue)
    # One variance for all subjects rejected two in three.
    assert 1 <= np.sum(np.array(pvalues) <= 0.05) <= 10


def test_one_outlier_makes_no_finding_beside_a_covariate():
    rng = np.random.default_rng(0)
    for _ in range(30):
        y = rng.normal(size=(40, 5))
        y[0, 2] = 1e6
        design = Design(y, np.arange(40) % 2, within="t", covariates={"age": rng.normal(size=40)})
        assert design.test("group:t").pvalue > 0.05


def test_a_covariate_of_many_levels_takes_little_memory():
    i, y = np.arange(800), np.random.default_rng(0).normal(size=(800, 20))
    design = Design(y, i % 2, within="t", covariates={"site": pd.Categorical(i // 2 % 80)})
    tracemalloc.start()
    try:
        design.test("group:t")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 100e6
