"""`design.fit()`, against statsmodels at each measurement."""

import copy
import gc
import pickle
import weakref

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from hdrm import HDRMError, RepeatedMeasuresDesign
from hdrm.simulation import Scenario
from tests.people import TIMES, long_design, people, study, wide
from tests.support import codes_in, quiet, warns


def ols(right_side, data, time):
    return smf.ols(f"y ~ {right_side}", data[data["time"] == time]).fit(cov_type="HC2")


def assert_as_the_tables(fit, design):
    columns = ["estimate", "se", "df"]
    table = fit.conf_int()[columns]
    assert_allclose(table.loc["age"], design.test("age", by="time").conf_int()[columns])
    difference = design.test("sex", by="time").conf_int()[columns] * [-1, 1, 1]
    assert_allclose(table.loc["sex[T.m]"], difference)


def assert_as_statsmodels(fit, right_side, data):
    new = people(9, seed=5).assign(age=np.linspace(30, 60, 9), bmi=np.linspace(23, 27, 9))
    predicted = fit.predict(new)
    for time in TIMES:
        theirs = ols(right_side, data, time)
        assert list(fit.params.index) == list(theirs.params.index)
        assert_allclose(fit.params[time], theirs.params, rtol=1e-7, atol=1e-10)
        assert_allclose(fit.bse[time], theirs.bse, rtol=1e-7)
        assert_allclose(fit.tvalues[time], theirs.tvalues, rtol=1e-6, atol=1e-9)
        assert_allclose(fit.fittedvalues[time], theirs.fittedvalues, atol=1e-8)
        assert_allclose(fit.resid[time], theirs.resid, atol=1e-8)
        assert_allclose(predicted[time], theirs.predict(new), atol=1e-8)


@quiet
@pytest.mark.parametrize(
    ("factors", "covariates"),
    [
        ("1", None),
        ("group", None),
        ("C(group)", None),
        ("group * sex", None),
        ("0 + group", None),
        ("0 + group * sex", "age"),
        ("sex * smokes * clinic", None),
        ('C(group, Treatment("b"))', None),
        ("C(group, Treatment(reference=2)) * sex", None),
        ("C(group, Sum)", None),
        ("C(stage, Poly)", None),
        ("C(group, levels=['c', 'a', 'b'])", None),
        ("stage", None),
        ("ward", None),
        ("C(dose)", None),
        ("C(dose, Treatment(10))", None),
        ("smokes", None),
        ("1", "age"),
        ("group", "age + bmi"),
        ("group * sex", "age + C(site) + smokes"),
        ("group", "ward + stage + clinic"),
        ("group", "C(ward, Treatment('w3')) + np.log(age)"),
        ("group", "bs(age, 4) + center(bmi)"),
        ("sex", "cr(age, df=3, constraints='center') + standardize(bmi)"),
        ("group", "age * bmi + I(age ** 2)"),
        ("group", "age * C(site)"),
        ("group", "age:ward"),
    ],
)
def test_a_formula_gives_what_statsmodels_does(factors, covariates):
    data = study()
    right_side = "time" if factors == "1" else f"{factors} * time"
    fit = long_design(right_side, data, covariates=covariates).fit()
    assert_as_statsmodels(fit, " + ".join(filter(None, [factors, covariates])), data)


@quiet
@pytest.mark.parametrize(
    ("right_side", "covariates", "theirs"),
    [
        ("group * age * time", None, "group * age"),
        ("(group + group:age) * time", None, "group + group:age"),
        ("(group + group:sex) * time", None, "group + group:sex"),
        ("time * age * C(group)", None, "age * C(group)"),
        ("group * sex * age * time", None, "group * sex * age"),
        ("group * bs(age, 4) * time", None, "group * bs(age, 4)"),
        (
            'C(group, Treatment("b")) * center(age) * time',
            None,
            'C(group, Treatment("b")) * center(age)',
        ),
        ("group * time", "group * age + sex", "group * age + sex"),
        ("group * sex * time", "group * age + sex * age", "group * sex + group * age + sex * age"),
        ("sex * time", "sex * ward + bmi * sex", "sex * ward + bmi * sex"),
        ("sex * age * bmi * time", None, "sex * age * bmi"),
        ("sex * time", "sex * age * C(site)", "sex * age * C(site)"),
    ],
)
def test_interactions_give_what_statsmodels_does(right_side, covariates, theirs):
    data = study(144)
    assert_as_statsmodels(long_design(right_side, data, covariates=covariates).fit(), theirs, data)


@quiet
def test_interactions_of_arrays_give_what_statsmodels_does():
    data, subjects = study(), people()
    design = RepeatedMeasuresDesign(
        wide(data), subjects["group"], covariates=subjects[["age", "sex"]], interactions="group:age"
    )
    assert_as_statsmodels(design.fit(), "group * age + sex", data)


@quiet
def test_a_model_that_statsmodels_cannot_state_is_refused():
    design = long_design("sex * time", covariates="age * ward + sex:age:ward")
    with pytest.raises(HDRMError, match="add those interactions"):
        design.fit()


def cr2(matrix, values, clusters):
    """The standard errors of Bell and McCaffrey, as (coefficients, measurements)."""
    to_coefficients = np.linalg.pinv(matrix)
    to_residuals = np.eye(len(matrix)) - matrix @ to_coefficients
    residuals, variances = to_residuals @ values, 0
    for cluster in np.unique(clusters):
        rows = np.flatnonzero(clusters == cluster)
        roots, vectors = np.linalg.eigh(to_residuals[np.ix_(rows, rows)])
        adjusted = vectors / np.sqrt(roots) @ vectors.T @ residuals[rows]
        variances += (to_coefficients[:, rows] @ adjusted) ** 2
    return np.sqrt(variances)


@quiet
def test_clusters_get_cr2_errors_and_a_row_for_each_curve():
    data = study().assign(family=lambda data: data["id"] // 4, child=lambda data: data["id"] % 4)
    design = RepeatedMeasuresDesign.from_formula("y ~ sex * age * time | family/child", data)
    fit, matrix = design.fit(), ols("sex * age", data, 0).model.exog
    assert_allclose(fit.bse, cr2(matrix, wide(data).to_numpy(), np.arange(72) // 4))
    for time in TIMES:
        assert_allclose(fit.params[time], ols("sex * age", data, time).params)
    values = data.pivot(index=["family", "child"], columns="time", values="y")
    pd.testing.assert_frame_equal(fit.fittedvalues + fit.resid, values)
    assert_allclose(fit.predict(people()), fit.fittedvalues)
    assert "CR2" in str(fit.summary())


@quiet
@pytest.mark.parametrize("missing", ["keep", "mar"])
@pytest.mark.parametrize("is_ranked", [False, True])
def test_clusters_with_missing_values_give_the_numbers_of_the_tables(missing, is_ranked):
    values, subjects = wide(study()).to_numpy().copy(), people()
    values[::5, 2:] = np.nan
    design = RepeatedMeasuresDesign(
        values,
        subjects["sex"],
        covariates=subjects["age"],
        clusters=np.arange(72) % 18,
        missing=missing,
        within="time",
    )
    design = design.ranked() if is_ranked else design
    fit = design.fit()
    assert_as_the_tables(fit, design)
    assert (fit.resid.isna() == np.isnan(values)).all(axis=None)


def test_the_clusters_own_effects_have_no_errors_and_few_clusters_warn():
    data = study().assign(family=lambda data: data["id"] % 4)
    design = RepeatedMeasuresDesign.from_formula(
        "y ~ age * time | family/id", data, covariates="C(family)"
    )
    with warns("not_tested", "few_degrees_of_freedom"):
        fit = design.fit()
    assert list(fit.bse.dropna().index) == ["age"]


@quiet
def test_evoked_responses_keep_their_channels_and_their_stored_unit():
    objects = pytest.importorskip("tests.mne_objects")
    values = 1e-6 * objects.noise(len(objects.NAMES), len(objects.TIMES))
    ages = people(12)["age"]
    fit = RepeatedMeasuresDesign.from_mne(objects.evokeds(values), covariates=ages).fit()
    assert fit.params.columns.names == ["channel", "time"]
    assert_allclose(fit.params[::-1], np.polyfit(ages, values.reshape(12, -1), 1))
    assert "amplitude (V)" in str(fit.summary())


def test_simulated_studies_have_a_fit():
    design = Scenario([5, 6], 4).generate(rng=1)
    assert_allclose(design.fit().fittedvalues.iloc[[0, -1]], design.means)


@quiet
def test_between_factors_are_crossed_even_if_the_formula_adds_them():
    data = study()
    assert_as_statsmodels(long_design("group + sex + time", data).fit(), "group * sex", data)


@quiet
def test_a_coding_from_the_callers_namespace_is_not_passed_off_as_applied():
    data, mine = study(), [[1, 0], [0, 1], [-1, -1]]  # noqa: F841
    design = RepeatedMeasuresDesign.from_formula("y ~ C(group, mine) * time | id", data)
    assert_as_statsmodels(design.fit(), "group", data)


def test_a_reference_level_that_does_not_exist_is_refused():
    with pytest.raises(HDRMError, match="reference level 'z'"):
        long_design("C(group, Treatment('z')) * time").fit()


@quiet
def test_arrays_keep_the_order_and_the_ids_of_their_rows():
    data, rows = study(), np.random.default_rng(0).permutation(72)
    subjects = people().set_index("id").iloc[rows]
    covariates = subjects[["age", "ward", "smokes"]]
    fit = RepeatedMeasuresDesign(
        wide(data).iloc[rows], subjects[["group", "sex"]], covariates=covariates
    ).fit()
    assert fit.resid.index.equals(subjects.index)
    assert fit.fittedvalues.index.equals(subjects.index)
    in_that_order = data.set_index("id").loc[rows].reset_index()
    assert_as_statsmodels(fit, "group * sex + age + ward + smokes", in_that_order)


def test_covariates_may_have_any_name():
    frame = people()[["age", "bmi"]].set_axis(["C", "body mass"], axis=1)
    fit = RepeatedMeasuresDesign(wide(study()).to_numpy(), covariates=frame).fit()
    assert list(fit.params.index) == ["Intercept", "C", "body mass"]
    assert_allclose(fit.predict(frame), fit.fittedvalues)


def test_a_list_of_columns_gives_their_plain_names():
    fit = long_design("time", covariates=["age", "sex"]).fit()
    assert list(fit.params.index) == ["Intercept", "sex[T.m]", "age"]


def test_the_first_of_from_groups_is_the_reference():
    values = wide(study()).to_numpy()
    fit = RepeatedMeasuresDesign.from_groups({"z": values[:30], "a": values[30:]}).fit()
    assert list(fit.params.index) == ["Intercept", "group[T.a]"]
    assert_allclose(fit.params.iloc[0], values[:30].mean(axis=0))
    assert_allclose(fit.fittedvalues + fit.resid, values)


def test_groups_of_different_lengths_are_refused():
    values = wide(study()).to_numpy()
    design = RepeatedMeasuresDesign.from_groups({"a": values[:30], "b": values[30:, :3]})
    with pytest.raises(HDRMError, match="different numbers of measurements"):
        design.fit()


def test_two_groups_get_welchs_t_test_and_its_interval():
    values, is_male = wide(study()), (people()["sex"] == "m").to_numpy()
    fit = long_design("sex * time").fit()
    welch = stats.ttest_ind(values[is_male], values[~is_male], equal_var=False)
    assert_allclose(fit.pvalues.loc["sex[T.m]"], welch.pvalue)
    table = fit.conf_int(0.1).loc["sex[T.m]"]
    assert list(table.index) == TIMES
    assert_allclose(table[["lower", "upper"]].T, welch.confidence_interval(0.9))


@quiet
@pytest.mark.parametrize("missing", ["drop", "keep", "mar"])
@pytest.mark.parametrize("is_ranked", [False, True])
def test_missing_values_and_ranks_give_the_numbers_of_the_tables(missing, is_ranked):
    data = study()
    data.loc[(data["id"] % 5 == 0) & (data["time"] >= 2), "y"] = np.nan
    data.loc[data["id"] == 7, "age"] = np.nan
    design = long_design("sex * time", data, covariates="age", missing=missing)
    design = design.ranked() if is_ranked else design
    fit = design.fit()
    assert_as_the_tables(fit, design)

    values = wide(data).drop(list(design.dropped_subjects))
    assert fit.resid.index.equals(values.index)
    assert (fit.resid.isna() == values.isna()).all(axis=None)
    assert_allclose(fit.fittedvalues, fit.predict(people().loc[values.index]))
    restored = (fit.fittedvalues + fit.resid).to_numpy().ravel()
    if is_ranked:
        assert stats.spearmanr(restored, values.to_numpy().ravel(), nan_policy="omit")[0] > 0.99999
    else:
        assert_allclose(restored, values.to_numpy().ravel())


@quiet
@pytest.mark.parametrize("scale", [1e-60, 1e60])
def test_the_results_are_in_the_unit_of_the_data(scale):
    data = study()
    plain = long_design("group * time", data, covariates="age").fit()
    scaled = long_design("group * time", data.assign(y=data["y"] * scale), covariates="age").fit()
    for name in ("params", "bse", "fittedvalues", "resid"):
        assert_allclose(getattr(scaled, name) / scale, getattr(plain, name), atol=1e-10)


@quiet
def test_a_predictor_far_from_zero_loses_no_digits_of_its_slope():
    data = study()
    plain = long_design("group * time", data, covariates="age").fit()
    moved = long_design("group * time", data, covariates="I(1e6 * age + 1.7e12)").fit()
    assert_allclose(moved.tvalues.iloc[1:], plain.tvalues.iloc[1:], rtol=1e-6)
    at_zero = plain.params.loc["Intercept"] - 1.7e6 * plain.params.loc["age"]
    assert_allclose(moved.params.loc["Intercept"], at_zero, rtol=1e-6)


@quiet
def test_only_the_coefficient_of_a_group_of_one_lacks_an_error():
    values = wide(study()).to_numpy()[:21]
    fit = RepeatedMeasuresDesign(values, ["a"] * 10 + ["b"] + ["c"] * 10).fit()
    assert fit.bse.isna().all(axis=1).tolist() == [False, True, False]
    assert "rests on a single subject" in " ".join(str(fit.summary()).split())


@quiet
def test_a_constant_measurement_has_no_pvalue():
    data = study()
    data.loc[data["time"] == 0, "y"] = 0.1
    fit = long_design("group * time", data, covariates="age").fit()
    assert fit.pvalues[0].isna().all()
    assert fit.pvalues[1].notna().all()


def test_a_store_is_read_in_blocks_and_its_residuals_only_if_they_fit(tmp_path, monkeypatch):
    values = np.random.default_rng(0).normal(size=(40, 6, 500))
    np.save(tmp_path / "values.npy", values)
    subjects = people(40)
    options = {"groups": subjects["sex"], "covariates": subjects["age"], "within": ["lead", "ms"]}
    expected = RepeatedMeasuresDesign(values, **options).fit()
    fit = RepeatedMeasuresDesign(np.load(tmp_path / "values.npy", "r"), **options).fit()
    assert fit.params.columns.names == ["lead", "ms"]
    assert_allclose(fit.bse, expected.bse)
    assert_allclose(fit.fittedvalues + fit.resid, values.reshape(40, -1), atol=1e-12)
    monkeypatch.setenv("HDRM_MEMORY_LIMIT", str(values.nbytes // 2))
    for name in ("fittedvalues", "resid"):
        with pytest.raises(HDRMError, match="memory"):
            getattr(fit, name)


def test_editing_a_table_leaves_the_fit_alone():
    fit = long_design("group * time").fit()
    before = fit.conf_int()
    for table in (fit.params, fit.bse, fit.conf_int()):
        table.iloc[:] = 0.0
    assert fit.conf_int().to_numpy().tolist() == before.to_numpy().tolist()
    assert before["se"].all()


@quiet
def test_the_warnings_are_the_fits_and_the_designs():
    values = wide(study()).to_numpy()[:13].copy()
    values[-1, 0] = np.nan
    fit = RepeatedMeasuresDesign(values, ["a"] * 2 + ["b"] * 11).fit()
    assert codes_in(fit) == {"small_group", "subjects_dropped"}
    assert "[small_group]" in str(fit.summary())


class TestPredict:
    @pytest.fixture
    def fit(self):
        return long_design("group * time", covariates="np.log(age) + C(site) + ward").fit()

    @pytest.fixture
    def case(self):
        return {"group": "b", "age": 40, "site": 12, "ward": "w3"}

    def test_one_case_may_be_a_dict_or_a_series(self, fit, case):
        expected = fit.predict(pd.DataFrame([case], index=["Ann"]))
        assert list(expected.index) == ["Ann"]
        assert_allclose(fit.predict(case), expected)
        assert_allclose(fit.predict(pd.Series(case)), expected)

    @pytest.mark.parametrize("name", ["group", "site", "ward"])
    def test_an_unknown_level_is_named(self, fit, case, name):
        with pytest.raises(HDRMError, match=f"without the level 99 of '{name}'"):
            fit.predict(case | {name: 99})

    def test_absent_columns_are_named(self, fit):
        with pytest.raises(HDRMError, match="no column 'group', 'site', 'ward'"):
            fit.predict({"age": [40]})

    @pytest.mark.parametrize("name", ["group", "age", "site", "ward"])
    def test_a_case_that_lacks_a_value_is_nan(self, fit, case, name):
        predicted = fit.predict(pd.DataFrame([case | {name: None}, case]))
        assert predicted.iloc[0].isna().all()
        assert_allclose(predicted.iloc[1:], fit.predict(case))
        assert fit.predict(pd.DataFrame([case | {name: None}])).isna().all(axis=None)

    def test_it_warns_outside_the_range_and_refuses_what_is_undefined(self, fit, case):
        with warns("extrapolation", match="'age' is outside the data's range"):
            fit.predict(case | {"age": 90})
        with warns("extrapolation"), pytest.raises(HDRMError, match="undefined"):
            fit.predict(case | {"age": -1})
        with warns("few_degrees_of_freedom", match="In 'Intercept': "):
            spline = long_design("group * time", covariates="bs(age, 4)").fit()
        with warns("extrapolation"), pytest.raises(HDRMError, match="beyond its outer knots"):
            spline.predict(case | {"age": 90})

    def test_subtracting_the_mean_by_hand_changes_no_prediction(self, case):
        fit = long_design("group * time", covariates="I(age - age.mean())").fit()
        expected = long_design("group * time", covariates="age").fit().predict(case)
        assert_allclose(fit.predict(case), expected)

    def test_code_that_depends_on_the_other_rows_is_refused(self, case):
        fit = long_design("group * time", covariates="I(age / age.std())").fit()
        with pytest.raises(HDRMError, match=r"depends on the other rows.*center\(\)"):
            fit.predict(case)


@quiet
class TestCallersNames:
    def test_a_design_keeps_neither_the_table_nor_other_variables_alive(self):
        def build():
            df, unrelated = study(), np.zeros(3)
            design = RepeatedMeasuresDesign.from_formula(
                "y ~ group * time | id", df, covariates="bs(age, df=4)"
            )
            return design, [weakref.ref(df), weakref.ref(unrelated)]

        design, references = build()
        gc.collect()
        assert [reference() for reference in references] == [None, None]
        assert len(design.fit().params) == 7

    def test_modules_and_values_survive_a_pickle_and_later_edits(self):
        knots = [40.0, 50.0]
        design = RepeatedMeasuresDesign.from_formula(
            "y ~ group * time | id", study(), covariates="bs(age, knots=knots) + np.log(bmi)"
        )
        expected = design.fit().fittedvalues
        knots[0] = 30.0
        for fit in (
            pickle.loads(pickle.dumps(design)).fit(),
            pickle.loads(pickle.dumps(design.fit())),
        ):
            assert_allclose(fit.predict(people()), expected)

    def test_a_local_function_works_until_it_is_pickled_or_changes(self):
        power = 2

        def raised(values):
            return values**power

        design = RepeatedMeasuresDesign.from_formula(
            "y ~ group * time | id", study(), covariates="raised(age)"
        )
        assert copy.deepcopy(design).fit().params.index[-1] == "raised(age)"
        loaded = pickle.loads(pickle.dumps(design))
        assert loaded.means.equals(design.means)
        with pytest.raises(HDRMError, match="'raised', which did not survive pickling"):
            loaded.fit()
        power = 3
        with pytest.raises(HDRMError, match="has changed"):
            design.fit()


@quiet
@pytest.mark.parametrize("shape", [(1,), (4,), (24,), (64, 300)])
def test_the_summary_is_short_and_says_what_its_pvalues_are(shape):
    subjects = people(30)
    values = np.random.default_rng(0).normal(size=(30, *shape))
    fit = RepeatedMeasuresDesign(values, subjects["group"], covariates=subjects["age"]).fit()
    text = str(fit.summary())
    assert len(text.splitlines()) < 45
    assert max(map(len, text.splitlines())) <= 80
    assert "pointwise" in text
    assert "locate" in text
    assert all(name in text and name in repr(fit) for name in fit.params.index)
    if shape[0] <= 4:
        assert all(f"{t:.2f}" in text for t in fit.tvalues.to_numpy().ravel())
    else:
        assert f"{fit.tvalues.loc['age'].abs().max():.2f}" in text


def test_labels_stay_text_in_html_and_latex():
    labels = ["<b>a</b>", "x_1 & $y$"] * 10
    summary = RepeatedMeasuresDesign(wide(study()).to_numpy()[:20], labels[::-1]).fit().summary()
    assert "&amp;" in summary.as_html()
    assert r"x\_1 \& \$y\$" in summary.as_latex()


def test_predict_without_data_gives_the_fitted_values():
    fit = long_design("group * time", covariates="age").fit()
    pd.testing.assert_frame_equal(fit.predict(), fit.fittedvalues)
