"""Regressions and clusters: what must not change their numbers, and other kinds of data."""

import pickle
from functools import cache

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr

from hdrm import HDRMError, Hypothesis, RepeatedMeasuresDesign
from hdrm._linalg import sources
from tests import dense, literal_drop_out
from tests.regressions import F_COLUMNS, Model, Study
from tests.support import codes_of, f_numbers, quiet

pytestmark = quiet
SIZES = [1, 4, 2, 7, 3, 2, 5, 2, 6, 3, 4, 3]
STUDIES = {
    "subjects": Study(Model(("sex",), ("score", "site"), {"score": ["sex"]}), [1] * 30, d=6),
    "clusters": Study(Model(("sex",), ("score", "site"), {"score": ["sex"]}, True), SIZES, d=6),
}
each_study = pytest.mark.parametrize("study", STUDIES.values(), ids=STUDIES)
CLUSTERS = STUDIES["clusters"]


def numbers(design, unit=1.0, unit_of_score=1.0):
    """From each entry point, and in the original units."""
    loc = design.locate("sex:score", resampling="signs", n_resamples=2047, rng=1)
    slopes = design.simple_effects("score", by=["sex", "t"])
    parts = [
        design.anova_table()[F_COLUMNS],
        f_numbers(design.test("site", by="t")),
        design.pairwise("sex", compare="shape")[F_COLUMNS],
        slopes[["estimate", "se"]] * unit_of_score / unit,
        design.mean_table()["se"] / unit,
        loc.table[["statistic", "pvalue"]],
    ]
    if design.n_clusters == len(SIZES):
        # All signs are used, so their order cannot matter.
        parts += [loc.null_distribution, design.test("score:t", method="signflip").pvalue]
    return np.concatenate([np.ravel(part) for part in parts])


@cache
def plain(study):
    return numbers(study.design())


def assert_unchanged(study, design, rtol=1e-7, **units):
    np.testing.assert_allclose(numbers(design, **units), plain(study), rtol)


@each_study
def test_the_order_of_the_curves_and_the_labels_of_the_clusters(study):
    order = np.random.default_rng(1).permutation(len(study.x))
    curves = study.curves.iloc[order].reset_index(drop=True)
    curves["id"] = [f"litter {i * 7 % 31}" for i in curves["id"]]
    assert_unchanged(study, study.design(study.x[order], curves))


@pytest.mark.parametrize("weights", ["equal", "precision"])
def test_the_reference_level_does_not_move_the_scales_of_the_null_residuals(weights):
    """Those matter only without clusters, and where κ is not at a bound."""
    study, found = Study(Model(("sex",), ("site", "age")), d=70), []
    for levels in ("xyz", "zxy"):
        curves = study.curves.assign(site=pd.Categorical(study.curves["site"], list(levels)))
        found.append(f_numbers(study.design(curves=curves).test("site:t", weights=weights)))
    np.testing.assert_allclose(*found, 1e-7)


@each_study
def test_the_reference_level_of_a_covariate(study):
    curves = study.curves.assign(site=pd.Categorical(study.curves["site"], ["z", "x", "y"]))
    assert_unchanged(study, study.design(curves=curves))


@each_study
@pytest.mark.parametrize(("unit", "of_score"), [(1e-30, 1e20), (1e30, 1e-20), (1e30, 1e20)])
def test_the_units_of_the_response_and_of_a_predictor(study, unit, of_score):
    curves = study.curves.assign(score=study.curves["score"] * of_score)
    assert_unchanged(study, study.design(study.x * unit, curves), unit=unit, unit_of_score=of_score)


@pytest.mark.parametrize("unit", [1e-40, 1e40])
def test_a_predictor_in_an_extreme_unit_is_refused(unit):
    """The cube of a slope's variance would leave the range of floats."""
    curves = CLUSTERS.curves
    with pytest.raises(HDRMError, match="a predictor of extreme size"):
        CLUSTERS.design(curves=curves.assign(score=curves["score"] * unit)).test("score")


@each_study
def test_the_origins_of_the_response_and_of_a_predictor(study):
    """The values are rounded as the offset rounds them, so that only the computation can differ."""
    x, score = study.x + 1e9, study.curves["score"] + 1e9
    expected = numbers(study.design(x - 1e9, study.curves.assign(score=score - 1e9)))
    for y, own in ((x, score - 1e9), (x - 1e9, score)):
        found = numbers(study.design(y, study.curves.assign(score=own)))
        np.testing.assert_allclose(found, expected, 1e-5)


@each_study
@pytest.mark.parametrize("store", ["blocks", "memmap", "zarr", "dask"])
def test_where_the_curves_are_stored(study, store, tmp_path, monkeypatch):
    expected = plain(study)
    monkeypatch.setattr(sources, "CACHE_BLOCK", 64)
    np.save(tmp_path / "x.npy", study.x)
    stored = {
        "blocks": lambda: np.asfortranarray(study.x),
        "memmap": lambda: np.load(tmp_path / "x.npy", mmap_mode="r"),
        "zarr": lambda: zarr.array(study.x, chunks=(17, 4)),
        "dask": lambda: da.from_array(study.x, (17, 4)),
    }
    np.testing.assert_allclose(numbers(study.design(stored[store]())), expected, 1e-7)


@each_study
def test_single_precision_is_computed_in_double(study):
    x = study.x.astype(np.float32)
    expected = numbers(study.design(x.astype(float)))
    np.testing.assert_allclose(numbers(study.design(x)), expected, 1e-7)


@each_study
def test_dropped_curves_leave_no_trace(study):
    """One is the only curve of its cluster, and one lacks a predictor."""
    added = study.curves.iloc[:3].assign(score=[40, 50, np.nan])
    added["id"] = [-1, *added["id"][1:]]
    x = np.vstack([study.x[:3] * 100, study.x])
    x[0, 0] = x[1, 4] = np.nan
    design = study.design(x, pd.concat([added, study.curves], ignore_index=True))
    assert (design.nobs, design.n_clusters) == (len(study.x), study.design().n_clusters)
    assert_unchanged(study, design)


@each_study
def test_pickles(study):
    design = study.design()
    res = design.test("sex:score:t")
    assert_unchanged(study, pickle.loads(pickle.dumps(design)))
    assert pickle.loads(pickle.dumps(res)).conf_int().equals(res.conf_int())


INCOMPLETE = Study(Model(("sex",), ("score",), {"score": ["sex"]}, True), SIZES * 2, d=4)
WITH_NAN = INCOMPLETE.x.copy()
WITH_NAN[::5, 3] = WITH_NAN[::10, 2] = WITH_NAN[3::11, 1] = np.nan
GROUPS = Study(Model(("sex", "task"), is_clustered=True), SIZES * 2, d=4)
KINDS = {
    "keep": lambda: INCOMPLETE.design(WITH_NAN, missing="keep"),
    "mar": lambda: INCOMPLETE.design(WITH_NAN, missing="mar"),
    "ranks": lambda: GROUPS.design().ranked(),
    "ranks, keep": lambda: GROUPS.design(WITH_NAN, missing="keep").ranked(),
    "ranks with a slope": lambda: INCOMPLETE.design().ranked(),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_entry_points_agree_on_missing_values_and_ranks(kind):
    design = KINDS[kind]()
    for term, row in design.anova_table()[F_COLUMNS].iterrows():
        np.testing.assert_allclose(row, f_numbers(design.test(term)), 1e-7, err_msg=term)
    profiles = design.pairwise("sex", compare="profile")[F_COLUMNS]
    np.testing.assert_allclose(profiles, [f_numbers(design.test("sex", by="t"))], 1e-7)

    results = [design.test(Hypothesis("sex", at)) for at in np.eye(4)]
    expected = np.array([f_numbers(res) for res in results])
    intervals = pd.concat([res.conf_int() for res in results])
    loc = design.locate("sex", n_resamples=99, rng=1).table
    simple, pairs = design.simple_effects("sex", by="t"), design.pairwise("sex", by="t")
    np.testing.assert_allclose(simple[F_COLUMNS], expected, 1e-7)
    np.testing.assert_allclose(pairs[F_COLUMNS], expected, 1e-7)
    means = design.mean_table(["sex", "t"])["estimate"]
    for found in (simple["estimate"], pairs["difference"], means["f"] - means["m"]):
        np.testing.assert_allclose(found, intervals["estimate"], 1e-7)
    np.testing.assert_allclose(loc["pvalue"], expected[:, 3], 1e-7)
    if "ranks" not in kind:
        np.testing.assert_allclose(simple[["se", "df"]], intervals[["se", "df"]], 1e-7)
    flipped = design.test("sex:t", method="signflip", n_resamples=99, rng=1)
    assert flipped.statistic == pytest.approx(design.test("sex:t").statistic)


@pytest.mark.parametrize("term", ["sex:t", "sex:score:t"])
@pytest.mark.parametrize("missing", ["keep", "mar"])
def test_missing_values_are_imputed_before_the_curves_are_clustered(missing, term):
    regression = INCOMPLETE.regression()
    z, groups = regression.z, regression.groups
    if missing == "keep":
        imputed = dense.inflated_pseudo_observations(WITH_NAN, groups, z, regression.contrast(term))
    else:
        imputed = literal_drop_out.pseudo_observations(WITH_NAN, z, INCOMPLETE.curves["id"])
    literal = INCOMPLETE.literal(term, x=imputed)
    # All rows keep the least share that is observed in a group.
    observed = (
        pd.Series(np.isfinite(WITH_NAN).mean(axis=1)).groupby(INCOMPLETE.curves["sex"]).mean()
    )
    share = 1 - len(literal.x) * (1 - observed.min()) / literal.dof.sum()
    np.testing.assert_allclose(f_numbers(KINDS[missing]().test(term)), literal.welch(share), 1e-6)


def test_copies_of_a_curve_do_not_narrow_an_interval_under_mar():
    """The jackknife over clusters of copies is that over the subjects."""
    rng, ids = np.random.default_rng(0), np.arange(14)
    x, age = rng.normal(size=(14, 3)).cumsum(axis=1), rng.normal(size=14)
    x[:4, 2] = np.nan

    def table(rows, **options):
        design = RepeatedMeasuresDesign(
            x[rows], rows % 2, covariates={"age": age[rows]}, missing="mar", **options
        )
        return design.mean_table()[["estimate", "se"]]

    copies = ids.repeat(2)
    np.testing.assert_allclose(table(copies, clusters=copies), table(ids), 1e-6)


@pytest.mark.parametrize("missing", ["keep", "mar"])
def test_clusters_that_drop_out_by_chance_are_seldom_blamed_or_found(missing):
    rng, ids, n_warned, n_found = np.random.default_rng(0), np.arange(16).repeat(10), 0, 0
    for _ in range(200):
        x = rng.normal(size=(16, 6)).cumsum(axis=1)[ids] + 0.5 * rng.normal(size=(160, 6))
        x[ids < 8, 4:] = np.nan
        design = RepeatedMeasuresDesign(x, ids % 2, within="t", clusters=ids, missing=missing)
        res = design.test("group:t")
        codes = {warning.code for warning in res.warnings}
        n_warned += bool(codes & {"informative_drop_out", "mar_unequal_slopes"})
        n_found += res.pvalue <= 0.05
    assert n_warned <= 6
    assert n_found <= 16


@pytest.mark.parametrize("missing", ["keep", "mar"])
def test_a_measurement_that_one_cluster_alone_has_is_left_out(missing):
    x, ids = np.random.default_rng(0).normal(size=(80, 5)), np.arange(8).repeat(10)
    x[(ids % 2 == 0) & (ids > 0), 4] = np.nan
    design = RepeatedMeasuresDesign(x, ids % 2, within="t", clusters=ids, missing=missing)
    complete = RepeatedMeasuresDesign(x[:, :4], ids % 2, within="t", clusters=ids)
    res = design.test("group:t")
    assert res.pvalue == pytest.approx(complete.test("group:t").pvalue)
    assert any("from one cluster only" in str(warning) for warning in res.warnings)


def test_a_group_of_one_curve_keeps_its_values():
    x, ids = np.random.default_rng(0).normal(size=(36, 4)), np.append(0, np.arange(1, 8).repeat(5))
    x[10, 1] = np.nan
    design = RepeatedMeasuresDesign(x, ids > 0, within="t", clusters=ids, missing="keep")
    np.testing.assert_allclose(design.means.iloc[0], x[0])


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_skipped_visit_is_not_predicted_from_a_single_cluster():
    x, ids = np.random.default_rng(0).normal(size=(60, 3)), np.arange(6).repeat(10)
    # Only the first cluster is seen both at the second visit and later.
    x[ids >= 4, 1] = x[(ids > 0) & (ids < 4), 2] = np.nan
    design = RepeatedMeasuresDesign(x, within="t", clusters=ids, missing="mar")
    assert design.mean_table()["se"].between(0.01, 1).all()


@pytest.mark.parametrize("term", ["sex", "task:t", "sex:task:t"])
def test_ranks_are_taken_before_the_curves_are_clustered(term):
    ranks = dense.pseudo_ranks(GROUPS.x, GROUPS.regression().groups)
    expected = GROUPS.literal(term, x=ranks).welch()
    np.testing.assert_allclose(f_numbers(KINDS["ranks"]().test(term)), expected, 1e-7)


def test_copies_of_a_curve_do_not_narrow_an_interval_of_ranks():
    """With equal groups, clusters of copies are the subjects of Brunner and Munzel's interval."""
    single = Study(Model(("sex",)), [1] * 40, d=2)
    copies = Study(Model(("sex",), is_clustered=True))
    rows = np.arange(40).repeat(3)
    clustered = copies.design(single.x[rows], single.curves.iloc[rows].reset_index()).ranked()
    for interval in (lambda d: d.test("sex", by="t").conf_int(), lambda d: d.mean_table()):
        found, expected = interval(clustered), interval(single.design().ranked())
        np.testing.assert_allclose(found["estimate"], expected["estimate"], 1e-9)
        np.testing.assert_allclose(found["se"], expected["se"], 0.02)


@pytest.mark.parametrize("missing", [None, "keep", "mar"])
def test_standardizing_frees_every_entry_point_of_the_units(missing):
    x = np.stack([WITH_NAN if missing else INCOMPLETE.x, GROUPS.x[::-1]], axis=1)
    options = {"within": {"variable": ["a", "b"], "t": range(4)}, "missing": missing or "drop"}
    found, scaled = [], {"standardize": "variable"}
    for units in ([[1], [1]], [[1e-3], [50]]):
        design = INCOMPLETE.design(x * units, **options)
        tested = f_numbers(design.test("sex:t", **scaled))
        table = design.anova_table(**scaled)[F_COLUMNS]
        np.testing.assert_allclose(table.loc["sex:t"], tested, 1e-7)
        by_time = design.simple_effects("sex:score", by="t", **scaled)
        pairs = design.pairwise("sex:score", by="t", **scaled)
        np.testing.assert_allclose(pairs["pvalue"], by_time["pvalue"], 1e-7)
        loc = design.locate("score", over="t", n_resamples=99, rng=1, **scaled)
        found.append([*tested, *by_time["pvalue"], *loc.table["pvalue"], *loc.null_distribution])
    np.testing.assert_allclose(*found, 1e-6)


@pytest.mark.parametrize("noisy", range(4))
def test_a_skewed_noisy_group_among_several_is_noticed_whichever_it_is(noisy):
    groups = np.arange(128) // 32
    x = np.random.default_rng(0).exponential(size=(128, 200)) - 1
    x[groups == noisy] *= 6
    design = RepeatedMeasuresDesign(x, groups, clusters=np.arange(128) // 2)
    assert "skewed" in codes_of(design.locate, "group", n_resamples=99, rng=1)


@pytest.mark.parametrize("error", [100, 1e8])
def test_a_gross_error_in_a_large_cluster_is_named(error):
    clusters = np.repeat(np.arange(12), [12, *[3] * 11])
    x = np.random.default_rng(0).normal(size=(45, 1))
    x[0] += error
    design = RepeatedMeasuresDesign(x, clusters % 2, clusters=clusters)
    assert "dominant_subject" in codes_of(design.test, "group")
