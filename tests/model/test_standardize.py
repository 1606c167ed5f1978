"""``standardize=``."""

import pickle
import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

from hdrm import HDRMError, Hypothesis, contrasts, simulation
from hdrm import RepeatedMeasuresDesign as Design
from hdrm._linalg import routes
from tests.support import (
    averaging,
    centring,
    codes_of,
    draw,
    f_numbers,
    quiet,
    read,
    stacked,
    warns,
    with_codes,
)

F_COLUMNS = ["fvalue", "df_num", "df_denom", "pvalue"]
X, CODES = stacked(draw([9, 10, 12], 20))
X = X.reshape(31, 4, 5) * np.array([1, 30, 0.2, 5])[:, None]
AGE = np.random.default_rng(1).normal(CODES)
OTHER_UNITS = np.array([1, 1e6, 1, 1e-3])[:, None]


def design_of(x=X, codes=CODES, **options):
    return Design(x, codes, within=["muscle", "t"], **options)


def by_hand(x, z, whole, along_t):
    """Each muscle over the root mean square of its projected residuals from the null model."""
    z0 = z @ linalg.null_space(whole)
    residuals = np.tensordot(np.eye(len(z)) - z0 @ np.linalg.pinv(z0), x @ along_t, 1)
    return x / np.sqrt((residuals**2).mean(axis=(0, 2)))[:, None]


def all_numbers(res):
    sizes = [res.effect_size, res.standardized_effect_size]
    return [*f_numbers(res), res.statistic, res.q_statistic, *res.traces, *sizes]


@quiet
@pytest.mark.parametrize("with_age", [False, True])
@pytest.mark.parametrize(
    ("hypothesis", "plain", "whole", "along_t"),
    [
        ("group", "group", centring(3), averaging(5)),
        (None, "group", centring(3), averaging(5)),
        ("group:t", "group:t", centring(3), centring(5)),
        ("interaction", "group:t", centring(3), centring(5)),
        ("t", "t", averaging(3), centring(5)),
        ("identical", Hypothesis("group"), centring(3), np.eye(5)),
        ("flat", Hypothesis(sub="t"), np.eye(3), centring(5)),
        ("zero", Hypothesis(), np.eye(3), np.eye(5)),
    ],
)
def test_it_is_the_joint_test_of_data_scaled_by_hand(hypothesis, plain, whole, along_t, with_age):
    z, covariates = np.eye(3)[CODES], AGE if with_age else None
    if with_age:
        z, whole = np.column_stack([z, AGE - AGE.mean()]), np.hstack([whole, np.zeros((3, 1))])
    scaled = design_of(by_hand(X, z, whole, along_t), covariates=covariates)
    design = design_of(covariates=covariates)
    for options in ({}, {"weights": "precision"}, {"method": "signflip", "n_resamples": 99}):
        res = design.test(hypothesis, standardize="muscle", rng=1, **options)
        expected = scaled.test(plain, by="muscle", rng=1, **{"method": "welch"} | options)
        np.testing.assert_allclose(f_numbers(res), f_numbers(expected), rtol=1e-8)
    np.testing.assert_allclose(
        res.conf_int()["se"], design.test(plain, by="muscle").conf_int()["se"]
    )


@quiet
@given(
    st.sampled_from(["group", "group:t", "t", "identical", "zero", "age:t"]),
    st.sampled_from([1e6, 1e-6, -3.0]),
    st.booleans(),
    st.sampled_from([1.0, 1e-60, 1e60]),
)
def test_a_unit_changes_no_number(hypothesis, unit, with_missing_values, of_all):
    x = X.copy()
    if with_missing_values:
        x[[0, 3, 12, 25], [0, 1, 2, 3], [4, 2, 1, 0]] = np.nan
    units = of_all * np.array([1, unit, 1, 1])[:, None]
    found = [
        design_of(values, covariates={"age": AGE}, missing="keep").test(
            hypothesis, standardize="muscle"
        )
        for values in (x, x * units)
    ]
    np.testing.assert_allclose(*map(all_numbers, found), rtol=1e-8)


@quiet
@pytest.mark.parametrize("missing", ["keep", "mar"])
def test_nor_does_the_unit_of_a_level_along_which_missing_values_are_imputed(missing):
    x = X.copy()
    x[[0, 3, 12, 25], [0, 1, 2, 3], [4, 2, 1, 0]] = np.nan
    found = [
        design_of(values, missing=missing).test("group", standardize="t")
        for values in (x, x * [1, 1e6, 1, 1e-3, 1])
    ]
    np.testing.assert_allclose(*map(all_numbers, found), rtol=1e-8)


@quiet
def test_several_factors_give_each_cell_its_scale():
    res = design_of().test("group", standardize=["muscle", "t"])
    flat = X.reshape(31, -1)
    expected = Design(flat / flat.std(axis=0), CODES).test("identical", method="welch")
    np.testing.assert_allclose(all_numbers(res), all_numbers(expected), rtol=1e-9)
    assert (res.method, res.standardize) == ("welch", ("muscle", "t"))
    pearson = Design(flat, CODES).test("identical", standardize="measurement", method="pearson")
    expected = Design(flat / flat.std(axis=0), CODES).test("identical")
    np.testing.assert_allclose(all_numbers(pearson), all_numbers(expected), rtol=1e-9)


@quiet
@pytest.mark.parametrize("offset", [0, 1e4])
def test_wide_data_near_zero_and_far_from_it(offset):
    rng, codes = np.random.default_rng(0), np.arange(12) % 2
    x = rng.normal(size=(12, 50_000))
    expected = Design(x / x.std(axis=0), codes).test("identical", method="welch")
    design = Design((x + offset) * rng.lognormal(0, 3, 50_000), codes)
    res = design.test("identical", standardize="measurement")
    np.testing.assert_allclose(f_numbers(res), f_numbers(expected), rtol=1e-6)


@pytest.mark.parametrize("shape", [(24, 3000, 4), (24, 4, 3000), (400, 3, 4)])
@pytest.mark.parametrize("term", ["group", "group:t", "identical"])
def test_every_store_and_route_agrees(shape, term, tmp_path, monkeypatch):
    h5py, rng = pytest.importorskip("h5py"), np.random.default_rng(0)
    x = (5 + rng.normal(size=shape)) * rng.lognormal(0, 2, (shape[1], 1))
    codes = np.arange(len(x)) % 3
    along_t = {"group": averaging, "group:t": centring}.get(term, np.eye)(shape[2])
    scaled = design_of(by_hand(x, np.eye(3)[codes], centring(3), along_t), codes)
    by = None if term == "identical" else "muscle"
    expected, _ = with_codes(scaled.test, term, by=by, method="welch")
    in_memory = codes_of(lambda: design_of(x, codes).test(term, standardize="muscle"))
    np.save(tmp_path / "x.npy", x)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        stores = [x, np.load(tmp_path / "x.npy", mmap_mode="r"), file.create_dataset("x", data=x)]
        for route in ["gram", "scatter"][: 1 + (len(x) > 100)]:
            monkeypatch.setattr(routes, "choose_route", lambda *_, route=route: route)
            for stored in (*stores, da.from_array(x, (10, 1000, 1000))):
                with warns(*in_memory):
                    res = design_of(stored, codes).test(term, standardize="muscle")
                np.testing.assert_allclose(f_numbers(res), f_numbers(expected), rtol=1e-8)


@quiet
@pytest.mark.parametrize("term", ["identical", "group:t"])
def test_a_file_is_not_copied(term, tmp_path):
    x = np.random.default_rng(0).normal(size=(200, 5000, 4))
    np.save(tmp_path / "x.npy", x)
    design = design_of(np.load(tmp_path / "x.npy", mmap_mode="r"), np.arange(200) % 2)
    design_of().test(term, standardize="muscle")  # Imports what it needs.
    tracemalloc.start()
    design.test(term, standardize="muscle")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x.nbytes / 2


@pytest.mark.parametrize("with_missing_values", [False, True])
def test_each_row_of_a_table_is_its_own_test(with_missing_values):
    x = X.copy()
    x[0, 1, 2] = np.nan if with_missing_values else 0
    design = design_of(x, covariates={"age": AGE}, missing="keep")

    def assert_row(row, hypothesis, of_table):
        expected, of_test = with_codes(design.test, hypothesis, standardize="muscle")
        # A table checks its findings, or else the row that came closest, and has checks of its own.
        if row["pvalue"] == table["pvalue"].min():
            assert of_test.keys() <= of_table.keys()
        np.testing.assert_allclose(row[F_COLUMNS].astype(float), f_numbers(expected), rtol=1e-8)

    table, of_table = with_codes(design.anova_table, standardize="muscle")
    assert list(table.index) == ["group", "t", "group:t", "age", "age:t"]
    for term, row in table.iterrows():
        assert_row(row, term, of_table)
    for compare, sub in (
        ("level", contrasts.window(0, 4, compare="level", factor="t")),
        ("shape", "t"),
        ("profile", None),
    ):
        table, of_table = with_codes(
            design.pairwise, "group", compare=compare, standardize="muscle"
        )
        assert_row(table.loc[(0, 2)], Hypothesis([1, 0, -1], sub), of_table)
        assert "difference" not in table
    table, of_table = with_codes(design.simple_effects, "group", by="t", standardize="muscle")
    for t, row in table.iterrows():
        assert_row(row, Hypothesis("group", contrasts.window(t, t, factor="t")), of_table)
    # Each row has one muscle, whose unit does not matter.
    tables = [
        design_of(values, missing="keep").pairwise("group", by="muscle", standardize="muscle")
        for values in (x, x * OTHER_UNITS)
    ]
    np.testing.assert_allclose(*(table[F_COLUMNS] for table in tables), rtol=1e-8)
    assert "difference" in tables[0]
    # The levels of t share an intercept, so with missing values they are imputed in other units.
    with warns("dominant_measurement"):  # The muscles keep their units.
        table = design.pairwise("group", by="t", standardize="t")
    assert ("difference" in table) != with_missing_values


@quiet
def test_a_group_outside_the_hypothesis_sets_no_scale():
    pair = design_of(X[CODES != 1], CODES[CODES != 1]).test("identical", standardize="muscle")
    res = design_of().test(Hypothesis([1, 0, -1]), standardize="muscle")
    np.testing.assert_allclose(f_numbers(res), f_numbers(pair), rtol=1e-9)


@quiet
@pytest.mark.parametrize("constant", [0.0, 0.1, 1e9])
def test_a_level_without_variance_is_left_out_and_named(constant):
    x = X.copy()
    x[:, 2] = constant
    res = pickle.loads(pickle.dumps(design_of(x).test("group:t", standardize="muscle")))
    expected = design_of(X[:, [0, 1, 3]]).test("group:t", standardize="muscle")
    np.testing.assert_allclose(all_numbers(res), all_numbers(expected), rtol=1e-9)
    (left_out,) = [str(w) for w in res.warnings if w.code == "measurements_left_out"]
    assert "1 level without variance: 2." in left_out
    assert left_out in res.diagnostics.notes
    with warns("measurements_left_out", match="1 level"):
        design_of(x).anova_table(standardize="muscle")
    assert "each level of muscle standardized" in res.sentence()
    with pytest.raises(HDRMError, match="no variance at any level of muscle"):
        design_of(np.full(X.shape, constant)).test("group:t", standardize="muscle")


@quiet
@pytest.mark.parametrize("method", ["signs", "permutation", "bootstrap"])
def test_locate_is_joint_over_data_scaled_by_hand(method):
    options = {"resampling": method, "n_resamples": 99, "rng": 1}
    change = np.eye(5)[:, 1:] - np.eye(5)[:, :1]
    from_start = Hypothesis("group", contrasts.baseline(factor="t"))
    for hypothesis, along_t in (("group", np.eye(5)), (from_start, change)):
        scaled = by_hand(X, np.eye(3)[CODES], centring(3), along_t)
        expected = design_of(scaled).locate(hypothesis, by="muscle", **options).table
        in_memory = codes_of(design_of(X).locate, hypothesis, standardize="muscle", **options)
        for x in (X, X * OTHER_UNITS, da.from_array(X, (10, 2, 2))):
            with warns(*in_memory):
                loc = design_of(x).locate(hypothesis, standardize="muscle", **options)
            pd.testing.assert_frame_equal(loc.table, expected)
    assert "each level of muscle standardized" in loc.sentence()
    incomplete = X.copy()
    incomplete[[0, 12], [1, 3], [2, 4]] = np.nan
    found = [
        design_of(x, missing="keep").locate("group", standardize="muscle", **options).table
        for x in (incomplete, incomplete * OTHER_UNITS)
    ]
    pd.testing.assert_frame_equal(*found)
    by_muscle = [
        design_of(x, missing="keep").locate("group", "muscle", standardize="muscle", **options)
        for x in (incomplete, incomplete * OTHER_UNITS)
    ]
    np.testing.assert_allclose(*(loc.table["pvalue"] for loc in by_muscle))
    ordered = Design(incomplete, CODES, within=["dose", "t"], missing="keep")
    with pytest.raises(HDRMError, match="mixes the units"):
        ordered.locate("group", "dose", standardize="dose")
    with pytest.raises(HDRMError, match="gives the locations, beside other factors"):
        design_of().locate("group", by="muscle", standardize=["muscle", "t"])
    pd.testing.assert_frame_equal(
        design_of().locate("group", "muscle", standardize="muscle", **options).table,
        design_of().locate("group", "muscle", **options).table,
    )


@quiet
def test_the_note_names_the_levels_that_hold_the_variance():
    def notes(found):
        return [note for note in found if "standardize='" in note]

    variances = np.sum([X[i == CODES].var(0) * n for i, n in enumerate([9, 10, 12])], axis=0).sum(1)
    named = Design(X, CODES, within={"muscle": list("abcd"), "t": None})
    (note,) = notes(named.test("group").diagnostics.notes)
    assert read(r"#% of the variance lies in 1 of the 4 levels of muscle \('b'\)", note) == [
        round(100 * variances[1] / variances.sum())
    ]
    shifted = Design(
        X + 99 * CODES[:, None, None], CODES, within={"muscle": list("abcd"), "t": None}
    )
    assert notes(shifted.test("group").diagnostics.notes) == [note]
    assert notes(named.locate("group", by="muscle", n_resamples=19).notes) == [note]
    assert notes(named.locate("group", n_resamples=19).notes) == []
    assert notes(named.test("group", standardize="muscle").diagnostics.notes) == []
    for sds in ([1, 1000], [1, 1000, 1, 1000], [1] * 5 + [1000] * 5):
        numbered = Design(X[:, 0, :1] * sds + X[:, 2, :1], CODES, within="muscle")
        assert len(notes(numbered.test("identical").diagnostics.notes)) == 1
    # Variance may well grow over time.
    assert notes(Design(X, CODES, within=["week", "t"]).test("group").diagnostics.notes) == []
    assert len(notes(Design(X[:, :, 0], CODES).test("identical").diagnostics.notes)) == 1


@quiet
def test_missing_values_do_not_bias_the_statistic():
    """Scales from the pseudo-observations as they are give W a mean of about 2 here."""
    rng, codes, statistics = np.random.default_rng(0), np.arange(20) // 10, []
    for _ in range(25):
        x = rng.normal(size=(20, 2000))
        x[(rng.random(x.shape) < 0.4) & (np.arange(20) % 10 >= 4)[:, None]] = np.nan
        design = Design(
            rng.permuted(x.reshape(2, 10, -1), axis=1).reshape(20, -1), codes, missing="keep"
        )
        statistics.append(design.test("identical", standardize="measurement").statistic)
    # Three standard errors.
    assert abs(np.mean(statistics)) < 0.6


def test_it_warns_where_the_biases_add_up():
    normal = np.random.default_rng(0).normal(size=(42, 2000))
    skewed, codes = np.exp(normal) - np.exp(0.5), np.arange(42) >= 12
    wider = np.where(codes, 1, 2)[:, None]
    unequal = np.where(codes[:, None], normal * skewed.std(), skewed)
    options = {"standardize": "measurement"}
    for design, cause in (
        (Design(normal * wider, codes), "group False varies more than group True"),
        (Design((skewed * wider)[:, :15], codes), "skewed and group False varies more"),
        (Design(unequal[:, :45], codes), "skewed and group True varies more|differ in skewness"),
        (Design(skewed), "the data is skewed"),
        (Design(skewed[:10] * (-1) ** np.arange(2000)), "the data is skewed"),
    ):
        with warns("standardizing_bias", match=f"({cause})"):
            design.test("identical" if design.between else "zero", **options)
    age = np.linspace(-1, 1, 42)
    with warns("standardizing_bias", match="depends on the covariates"):
        Design(normal * np.exp(age / 2)[:, None], covariates={"age": age}).test("age", **options)
    # The tests raise hdrm's warnings, and these have none.
    for design in (Design(skewed, codes), Design((normal * wider)[:, :10], codes), Design(normal)):
        res = design.test("identical" if design.between else "zero", **options)
        assert len(res.diagnostics.notes) == 1


@quiet
@pytest.mark.parametrize(
    ("hypothesis", "standardize", "message"),
    [
        ("group", True, "names of within factors, here 'muscle', 't'"),
        ("t", "group", "lies between subjects"),
        ("group", "muscel", "no factor 'muscel'"),
        ("group:muscle", "muscle", "both compared and standardized"),
        ("interaction", ["muscle", "t"], "both compared and standardized"),
        (Hypothesis("group", contrasts.baseline(factor="t")), "t", "both compared"),
        (Hypothesis("group", np.eye(20)), "muscle", "matrix of measurements"),
        (Hypothesis.from_matrix(np.eye(60)), "muscle", "matrix of measurements"),
    ],
)
def test_faults_are_named(hypothesis, standardize, message):
    with pytest.raises(HDRMError, match=message):
        design_of().test(hypothesis, standardize=standardize)


@quiet
def test_there_is_no_region_and_no_table_without_a_term():
    with pytest.raises(HDRMError, match="without weights= and standardize="):
        design_of().test("group", standardize="muscle").conf_region()
    with pytest.raises(HDRMError, match="No term is left"):
        Design(X[:, 0]).anova_table(standardize="measurement")


@quiet
def test_simulation_finds_an_effect_in_the_quiet_variables():
    sds = np.geomspace(1, 100, 20)
    means = [np.zeros(20), 0.8 * sds * (np.arange(20) < 10)]
    scenario = simulation.Scenario([15, 15], 20, means=means, covariance=np.diag(sds**2))
    options = {"n_simulations": 100, "rng": 1}
    plain = simulation.rejection_rate(scenario, "identical", method="welch", **options)
    options["standardize"] = "measurement"
    assert plain.rate < 0.2 < 0.9 < simulation.rejection_rate(scenario, "identical", **options).rate
    assert simulation.sample_size(scenario, "identical", **options).nobs < 30
    x = scenario.sample(rng=2)
    from_pilots = [
        simulation.rejection_rate(Design(values, np.arange(30) // 15), "identical", **options)
        for values in (x, x / sds)
    ]
    np.testing.assert_allclose(*(found.pvalues for found in from_pilots), rtol=1e-6)
    assert from_pilots[0].rate > 0.8
    with pytest.raises(HDRMError, match="same standardize="):
        pilot = Design(x / sds, np.arange(30) // 15)
        simulation.rejection_rate(simulation.Scenario.from_pilot(pilot, "identical"), **options)


def test_simulation_warns_where_rejections_come_from_the_bias():
    scenario = simulation.Scenario(
        [6, 20], 200, means=[[0.02], [0]], scales=[3, 1], errors="skewed"
    )
    options = {"standardize": "measurement", "n_simulations": 20, "rng": 1}
    with warns("standardizing_bias", match="rejections.*group 0 varies more"):
        simulation.rejection_rate(scenario, "identical", **options)
    with warns("standardizing_bias", match="rejections"):
        simulation.sample_size(scenario, "identical", power=0.3, **options)


@pytest.mark.ignore_codes("standardizing_bias", "measurements_left_out")
def test_the_diagnostics_show_the_subject_that_the_warning_names():
    x = X.copy()
    x[3, 2] += 40
    x[:, [0, 3]] = 0
    x[:, 1] += 30 * np.arange(3)[CODES, None] * 10
    with warns(
        "dominant_subject",
        "measurements_left_out",
        "standardizing_bias",
        match="Subject 3 .*standardize=",
    ):
        design_of(x).test("group", standardize="muscle")
    influence = design_of(x).plot_diagnostics("group", standardize="muscle").axes[2]
    assert influence.texts[0].get_text() == "3"
