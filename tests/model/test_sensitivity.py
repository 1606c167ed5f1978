"""`with_drop_out`, `tipping_point` and `imputed`."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.api import OLS

from hdrm import HDRMError, Hypothesis, contrasts, simulation, summarize
from hdrm import RepeatedMeasuresDesign as Design
from hdrm._analysis.design import model_of
from hdrm._contrasts.operators import Matrix
from hdrm._model.fitted import FittedModel
from hdrm._model.missing import reference_error
from hdrm._model.missing.mar import imputation
from tests import literal_drop_out as literal
from tests.model.test_drop_out import design_matrix, study
from tests.model.test_drop_out import imputed as pseudo_observations
from tests.support import codes_of, f_numbers, quiet, read, read_or_skip, trial

pytestmark = quiet

LAST = {"VISIT": 7}
# The options, the estimate and its SE, and p on the degrees of freedom of complete data.
ANTIDEPRESSANT = [
    ({"reference": "PLACEBO", "strategy": "jump"}, -2.1267, 1.1145, 0.0582),
    ({"reference": "PLACEBO", "strategy": "increments"}, -2.4505, 1.1053, 0.0281),
    ({"delta": {"DRUG": 2}}, -2.3206, 1.1081, 0.0378),
]


@pytest.fixture
def antidepressant():
    data = read_or_skip("antidepressant.csv", "from the R package rbmi")
    formula = "CHANGE ~ THERAPY * VISIT | PATIENT"
    return Design.from_formula(formula, data, missing="mar", covariates="BASVAL")


@pytest.mark.parametrize(("options", "estimate", "se", "_"), ANTIDEPRESSANT)
def test_the_estimates_of_the_antidepressant_trial(antidepressant, options, estimate, se, _):
    row = antidepressant.with_drop_out(**options).test("THERAPY", at=LAST).conf_int().iloc[0]
    assert (round(row["estimate"], 4), round(row["se"], 4)) == (estimate, se)


def test_its_p_values_differ_from_those_of_complete_data_only_by_the_degrees_of_freedom(
    antidepressant, monkeypatch
):
    """A shift adds no information, so it keeps the degrees of freedom of missing at random.

    With those of complete data, the slightest shift towards the null hypothesis would lower p.
    """

    def pvalue(**options):
        return antidepressant.with_drop_out(**options).test("THERAPY", at=LAST).pvalue

    def tipping_point():
        return antidepressant.tipping_point("THERAPY", group="DRUG", at=LAST).delta

    at_random = pvalue(delta=0)
    assert pvalue(delta={"DRUG": 0.01}) > at_random
    assert [round(pvalue(**row[0]), 4) for row in ANTIDEPRESSANT] == [0.0588, 0.0285, 0.0384]
    assert round(tipping_point(), 3) == 2.492

    monkeypatch.setattr(FittedModel, "dof_shares", lambda *_: np.ones((1, 2)))
    assert pvalue(delta={"DRUG": 0.01}) < at_random
    assert [round(pvalue(**row[0]), 4) for row in ANTIDEPRESSANT] == [r[3] for r in ANTIDEPRESSANT]
    assert round(tipping_point(), 3) == 2.514


@given(
    st.integers(0, 1000),
    st.sampled_from(["jump", "increments"]),
    st.sampled_from([0, 0.15]),
    st.sampled_from([None, "common", "by group"]),
)
def test_the_shifts_are_those_of_the_definition(seed, strategy, skipped, slopes):
    x, groups = study(75, 4, skipped, seed, n_groups=3)
    age = np.random.default_rng(seed).normal(size=75)
    options = {"covariates": {"age": age}} if slopes else {}
    options |= {"interactions": "group:age"} if slopes == "by group" else {}
    design = Design(x, groups, missing="mar", **options)

    def z_of(groups):
        cells, centred = np.eye(3)[groups], (age - age.mean())[:, None]
        return np.hstack(
            [cells, *{"common": [centred], "by group": [cells * centred]}.get(slopes, [])]
        )

    z = z_of(groups)
    filled = literal.filled(x, z, literal.history_lengths(x, z))
    coefficients = np.linalg.pinv(z) @ filled
    added = literal.shifts(x, z @ coefficients, z_of(np.ones(75, int)) @ coefficients, strategy)
    added += literal.shifts(x, 0, 1.5 * np.outer(groups == 2, np.ones(4)), "jump")
    shifted = design.with_drop_out(reference=1, strategy=strategy, delta={2: 1.5})

    np.testing.assert_allclose(design.imputed(), filled, atol=1e-7)
    np.testing.assert_allclose(shifted.imputed(), filled + added, atol=1e-7)
    pseudo = literal.pseudo_observations(x, z) + added
    np.testing.assert_allclose(pseudo_observations(shifted), pseudo, atol=1e-7)
    expected = OLS(pseudo[:, -1], z).fit(cov_type="HC2").t_test(np.eye(z.shape[1])[[0]])
    row = shifted.mean_table().loc[(0, 3)]
    assert (row["estimate"], row["se"]) == pytest.approx(
        (expected.effect.item(), expected.sd.item())
    )


def of_trial(formula="observed ~ arm * week | id", **options):
    data = trial().query("week <= 5").assign(site=lambda frame: frame["id"] // 2)
    has_left = (data["id"] % 3 == 0) & (data["week"] > 2 + data["id"] % 2)
    data["observed"] = data["full"].mask(has_left) + 4 * (data["arm"] == "high") * data["week"]
    data["sex"] = np.where(data.groupby("arm")["id"].rank("dense") % 2, "f", "m")
    return Design.from_formula(formula, data, missing="mar", **options)


def test_no_shift_changes_nothing():
    design = of_trial()
    x = np.random.default_rng(0).normal(size=(30, 4))
    complete = Design(x, np.arange(30) % 2, missing="mar")
    skipping = Design(
        np.where(np.arange(120).reshape(30, 4) % 12 == 1, np.nan, x),
        np.arange(30) % 2,
        missing="mar",
    )
    for before, after in (
        (design, design.with_drop_out(delta={"high": 0})),
        (design, design.with_drop_out(delta={"high": 2}).with_drop_out(delta={"high": -2})),
        (complete, complete.with_drop_out(reference=0, delta=3)),
        (skipping, skipping.with_drop_out(reference=0, delta=3)),
    ):
        assert str(after.test().summary()) == str(before.test().summary())


def test_the_design_that_it_starts_from_is_unchanged_and_nothing_is_imputed_again(monkeypatch):
    design = of_trial()
    before = design.means
    monkeypatch.setattr(imputation, "Imputer", None)
    design.with_drop_out(reference="placebo", delta=2).test("arm")
    design.tipping_point("arm", group="high")
    pd.testing.assert_frame_equal(design.means, before)


def test_assumptions_can_be_stated_in_steps():
    design = of_trial()
    steps = design.with_drop_out(delta={"high": 1}).with_drop_out(reference="placebo")
    steps = steps.with_drop_out(delta={"arm": {"high": 2}})
    at_once = design.with_drop_out(reference={"arm": "placebo"}, delta=pd.Series({"high": 3}))
    pd.testing.assert_frame_equal(steps.means, at_once.means)
    assert str(steps.test("arm").summary()) == str(at_once.test("arm").summary())


def test_two_factors_with_a_placebo_keep_their_own_deltas_and_names():
    x, cells = study(80, n_groups=4)
    drug, vitamin = np.array(["aspirin", "placebo"]), np.array(["carotene", "placebo"])
    design = Design(x, {"drug": drug[cells // 2], "vitamin": vitamin[cells % 2]}, missing="mar")
    shifted = design.with_drop_out(delta={"drug": {"placebo": -5}, "vitamin": {"placebo": 5}})
    added = (shifted.imputed() - design.imputed())[5]
    np.testing.assert_allclose(added, np.isnan(x[:, 5]) * np.array([0, 5, -5, 0])[cells], atol=1e-9)
    assert "minus 5 in drug placebo and plus 5 in vitamin placebo" in repr(shifted)


def test_a_drop_out_jumps_to_the_reference_of_their_own_sex():
    design = of_trial("observed ~ arm * sex * week | id")
    added = design.with_drop_out(reference="placebo").imputed() - design.imputed()
    by_sex = [
        design.means.loc[("placebo", sex), 5] - design.means.loc[("high", sex), 5] for sex in "fm"
    ]
    assert set(np.round(by_sex, 8)) <= set(added[5].round(8))


def test_each_variable_is_shifted_as_if_it_were_alone_and_visits_go_by_time():
    (x, groups), (y, _) = study(seed=1), study(seed=2)
    weeks, order = [f"week {i}" for i in (1, 2, 4, 8, 12, 16)], [3, 0, 5, 1, 4, 2]
    within = {"week": np.array(weeks)[order], "variable": ["pain", "mood"]}
    both = Design(np.stack([x, y], axis=2)[:, order], groups, within=within, missing="mar")
    options = {"reference": 0, "strategy": "increments", "delta": {1: 2}}
    means = both.with_drop_out(**options).means.xs("mood", axis=1, level="variable")[weeks]
    np.testing.assert_allclose(
        means, Design(y, groups, missing="mar").with_drop_out(**options).means
    )


@pytest.mark.parametrize("transform", ["ranked", "logged"])
def test_a_reference_carries_over_to_ranks_and_logarithms(transform):
    design = of_trial("I(observed + 100) ~ arm * week | id")
    first = getattr(design.with_drop_out(reference="placebo"), transform)()
    second = getattr(design, transform)().with_drop_out(reference="placebo")
    assert str(first.test("arm").summary()) == str(second.test("arm").summary())
    with pytest.raises(HDRMError, match="units that this would change"):
        getattr(design.with_drop_out(delta=1), transform)()


def test_standardizing_the_visits_keeps_the_shift():
    x, groups = study()

    def numbers(unit, delta):
        design = Design(unit * x, groups, missing="mar").with_drop_out(delta={0: unit * delta})
        return f_numbers(design.test("group", standardize="measurement"))

    assert numbers(1000, 5) == pytest.approx(numbers(1, 5))
    assert numbers(1, 1e-9) == pytest.approx(numbers(1, 0))
    assert numbers(1, 5) != pytest.approx(numbers(1, 0), rel=0.1)


@pytest.mark.parametrize("strategy", ["jump", "increments"])
def test_the_influence_through_the_reference_is_that_of_the_estimate(strategy):
    """With all values known, the estimate is linear in them, and its weights can be read off."""
    x, groups = study(45, 4, n_groups=3)
    age = np.random.default_rng(0).normal(size=(45, 1))
    model = model_of(
        Design(x, groups, covariates=age, missing="mar").with_drop_out(
            reference=0, strategy=strategy
        )
    )
    z, in_reference = design_matrix(groups, age), design_matrix(groups, age)
    in_reference[:, :3] = [1, 0, 0]
    contrast, within = np.array([0.2, 0.5, 0.3, 1]), np.array([0, -1, 0.5, 2])

    def estimate(values):
        coefficients = np.linalg.pinv(z) @ values
        added = literal.shifts(x, z @ coefficients, in_reference @ coefficients, strategy)
        return contrast @ np.linalg.pinv(z) @ (values + added) @ within

    pseudo = model.data.source.array
    residuals = pseudo - z @ np.linalg.pinv(z) @ pseudo
    influences = [estimate(residuals * (np.arange(45) == j)[:, None]) for j in range(45)]
    _, estimated = reference_error._variances(model, contrast[None], Matrix(within[None]))
    assert estimated.item() == pytest.approx(np.sum(np.square(influences)))


def test_an_average_that_leans_on_the_reference_warns_and_a_comparison_with_it_does_not():
    groups = np.arange(320) // 40
    x = np.random.default_rng(0).normal(size=(320, 2))
    x[::2, 1] = np.nan
    design, last = Design(x, groups, missing="mar"), {"measurement": 1}
    # An effect that is just significant, so that the understated error could explain it.
    row = design.with_drop_out(reference=0).mean_table([], at=last).iloc[0]
    x += 2.2 * row["se"] - row["estimate"]
    jump = Design(x, groups, missing="mar").with_drop_out(reference=0)
    assert "reference_error" in codes_of(jump.test, Hypothesis(np.ones(8)), at=last)
    assert "reference_error" in codes_of(jump.mean_table, "measurement")
    assert not codes_of(jump.mean_table)
    assert not codes_of(jump.test("group", at=last | {"group": [1, 0]}).conf_int)


def test_the_influences_of_a_general_matrix_are_those_of_its_product_form():
    x, groups = study(45, n_groups=3, n_visits=4)
    model = model_of(Design(x, groups, missing="mar").with_drop_out(reference=0))
    whole, within = np.array([[0.2, -0.5, 1]]), np.array([[0, -1, 0.5, 2]])
    by_group = tuple(Matrix(weight * within) for weight in whole[0])
    general = reference_error._variances(model, np.ones((1, 3)), by_group)
    assert general == pytest.approx(reference_error._variances(model, whole, Matrix(within)))


def steady_levels(sd=10, rise=2, **options):
    """Subjects who differ far more in level than in their change."""
    rng = np.random.default_rng(1)
    x = sd * rng.normal(size=(100, 1)) + rng.normal(rise * np.arange(4), size=(100, 4))
    x[:, 1:][(rng.random((100, 3)) < 0.2).cumsum(axis=1) > 0] = np.nan
    arms = pd.Series(np.repeat(["drug", "placebo"], 50), name="arm")
    return Design(x, arms, within={"week": [1, 2, 3, 4]}, missing="mar", **options)


ENDS = {"week": [1, 4]}
CHANGE_ON_DRUG = Hypothesis.from_matrix(np.kron([[1, 0]], [[1, 0, 0, -1]]))


@pytest.mark.parametrize(
    "ask",
    [
        lambda d: d.test("week", at=ENDS | {"arm": "drug"}),
        lambda d: d.test(CHANGE_ON_DRUG),
        lambda d: d.test(CHANGE_ON_DRUG).conf_int(),
        lambda d: d.pairwise("week", by="arm", at=ENDS),
        lambda d: d.simple_effects("week", by="arm", at=ENDS),
        lambda d: d.locate("week", over="arm", at=ENDS, n_resamples=99, rng=0),
        lambda d: d.tipping_point("arm:week", group="drug", at=ENDS),
    ],
)
@pytest.mark.parametrize("covariates", [None, {"age": np.sin(np.arange(100))}])
def test_every_interval_of_a_change_warns_of_the_references_error(ask, covariates):
    design = steady_levels(covariates=covariates)
    assert "reference_error" in codes_of(ask, design.with_drop_out(reference="placebo"))
    assert "reference_error" not in codes_of(ask, design.with_drop_out(delta={"drug": 1}))


def test_comparisons_with_the_reference_at_each_visit_do_not_warn():
    jump = steady_levels().with_drop_out(reference="placebo")
    assert not codes_of(jump.pairwise, "arm", by="week")
    assert not codes_of(jump.locate, "arm", n_resamples=99, rng=0)


def test_the_references_error_is_set_against_the_smaller_error_of_relative_effects():
    ranked = steady_levels(sd=3, rise=0).ranked().with_drop_out(reference="placebo")
    assert "reference_error" in codes_of(ranked.mean_table, "week")


def texts_of(figure):
    return " ".join(text.get_text() for text in figure.findobj(lambda a: hasattr(a, "get_text")))


@pytest.mark.parametrize(
    "formula", ["observed ~ arm * week | id", "observed ~ arm * week | site/id"]
)
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"reference": "placebo"}, "jump to reference"),
        ({"reference": "placebo", "strategy": "increments"}, "copy increments"),
        ({"delta": {"high": -2.5}}, "minus 2.5 in arm high"),
    ],
)
def test_every_report_names_the_assumption(formula, options, words):
    design = of_trial(formula, covariates="baseline").with_drop_out(**options)
    result, loc = design.test("arm:week"), design.locate("arm", n_resamples=99)
    tables = [design.anova_table(), design.pairwise("arm"), design.mean_table(), result.conf_int()]
    reports = [design, result.sentence(), result.summary(), loc.sentence(), loc.summary()]
    reports += [design.fit().summary(), *map(summarize, tables)]
    reports += [texts_of(design.plot_profiles()), texts_of(loc.plot())]
    for report in reports:
        text = " ".join(str(report).split())
        assert words in text
        assert "not on unseen ones" not in text
        assert "if nobody dropped out" not in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Name the reference"),
        ({"strategy": "jump", "delta": 1}, "Name the reference"),
        ({"reference": "control"}, "'control', which is no level.*'placebo'"),
        ({"reference": {"week": 1}}, "varies within subjects"),
        ({"reference": {}}, "names them all"),
        ({"reference": "placebo", "strategy": "copy"}, "'increments' .* Copy reference is not"),
        ({"delta": {"drug": 1}}, "'drug', which is no level"),
        ({"delta": {"high": math.nan}}, "finite number"),
        ({"delta": [1, 2]}, "finite number"),
        ({"delta": {"high": {5: 2}}}, "the same at all visits"),
    ],
)
def test_a_bad_assumption_names_its_fault(options, message):
    with pytest.raises(HDRMError, match=message):
        of_trial().with_drop_out(**options)


def test_designs_that_cannot_be_shifted_say_why():
    x, groups = study()
    for missing in ("keep", "drop"):
        with pytest.raises(HDRMError, match="missing='mar'"):
            Design(x, groups, missing=missing).with_drop_out(delta=1)
        with pytest.raises(HDRMError, match="missing='mar'"):
            Design(x, groups, missing=missing).tipping_point("group", group=0)
    design = Design(x, {"a": groups, "b": np.arange(40) % 2}, missing="mar")
    with pytest.raises(HDRMError, match="ranks do not have"):
        design.ranked().with_drop_out(delta=1)
    with pytest.raises(HDRMError, match="ranks do not have"):
        design.ranked().tipping_point("a", group={"a": 0})
    with pytest.raises(HDRMError, match="a level of each of 'a', 'b'"):
        design.with_drop_out(reference=0)
    with pytest.raises(HDRMError, match="Name the group"):
        design.tipping_point("a")
    with pytest.raises(HDRMError, match="before with_drop_out"):
        simulation.Scenario.from_pilot(design.with_drop_out(delta=1), "a")


PAIR = {"arm": ["high", "placebo"], "week": 5}


@pytest.mark.parametrize(
    "formula",
    [
        "observed ~ arm * week | id",
        "observed ~ arm * week + baseline | id",
        "observed ~ arm * week | site/id",
        "I(1e-40 * observed) ~ arm * week | id",
    ],
)
@pytest.mark.parametrize(
    ("hypothesis", "options"),
    [
        ("arm", {"at": PAIR}),
        ("arm", {"at": PAIR, "alternative": "greater"}),
        ("arm", {"at": {"week": 5}}),
        ("arm", {"by": "week"}),
        ("arm:week", {}),
        (Hypothesis("arm", contrasts.area()), {"at": {"arm": ["low", "high"]}}),
    ],
)
def test_the_tipping_point_and_its_table_are_those_of_shifted_designs(formula, hypothesis, options):
    design = of_trial(formula, covariates="baseline" if "baseline" in formula else None)

    def shifted(delta):
        return design.with_drop_out(delta={"high": delta}).test(hypothesis, **options)

    tipping = design.tipping_point(hypothesis, group="high", alpha=0.025, **options)
    assert shifted(tipping.delta).pvalue == pytest.approx(0.025)
    assert all(shifted(share * tipping.delta).pvalue < 0.025 for share in (-0.9, 0.5, 0.99))
    for delta, row in tipping.table.iloc[::4].iterrows():
        result = shifted(delta)
        assert row["pvalue"] == pytest.approx(result.pvalue)
        if "estimate" in row:
            np.testing.assert_allclose(row[:5], result.conf_int(0.025).iloc[0])


@pytest.mark.parametrize(("alternative", "margin"), [("greater", 5), ("equivalent", (-5, 40))])
def test_margins_tip_too_and_on_top_of_a_reference(alternative, margin):
    design = of_trial().with_drop_out(reference="placebo", strategy="increments")
    options = {"at": PAIR, "alternative": alternative, "margin": margin}
    tipping = design.tipping_point("arm", group=["high", "low"], **options)
    shifted = design.with_drop_out(delta=dict.fromkeys(["high", "low"], tipping.delta))
    assert shifted.test("arm", **options).pvalue == pytest.approx(0.05)


def test_a_shift_that_every_cluster_shares_still_tips():
    x = np.random.default_rng(0).normal(size=(80, 3)) + np.repeat([1, 0], 40)[:, None]
    x[:40:4, 2] = np.nan
    design = Design(x, np.arange(80) // 40, missing="mar", clusters=np.arange(80) // 4)
    tipping = design.tipping_point("group", group=0, at={"measurement": 2})
    shifted = design.with_drop_out(delta={0: tipping.delta})
    assert shifted.test("group", at={"measurement": 2}).pvalue == pytest.approx(0.05)


def test_a_finding_that_no_shift_undoes_never_tips():
    x = np.random.default_rng(0).normal(size=(400, 3)) + np.repeat([3, 0], 200)[:, None]
    x[::2, 2] = np.nan
    design = Design(x, np.arange(400) // 200, missing="mar")
    tipping = design.tipping_point("identical", group=0)
    assert tipping.delta == math.inf
    assert "however high or low the unseen values of the 100 drop-outs" in tipping.sentence()


def test_a_shift_of_logarithms_is_also_given_as_a_factor():
    design = of_trial("I(observed + 100) ~ arm * week | id").logged()
    sentence = design.with_drop_out(delta={"high": np.log(0.8)}).test("arm").sentence()
    assert "minus 0.2231 on the log scale (a factor of 0.8) in arm high" in sentence
    tipping = design.tipping_point("arm", group="high", at=PAIR)
    assert read("a factor of #", tipping.sentence()) == pytest.approx([np.exp(tipping.delta)], 0.01)


def test_a_narrow_range_without_significance_is_not_stepped_over():
    x = np.random.default_rng(0).normal(size=(6000, 2)) + 7
    x[::2, 1] = np.nan
    design = Design(x, missing="mar")
    tipping = design.tipping_point("zero", at={"measurement": 1})
    assert -14 < tipping.delta < -13


def test_the_reports_of_a_tipping_point():
    tipping = of_trial().tipping_point("arm", group="high", at=PAIR, deltas=[0, -80, -20])
    assert tipping.table.index.tolist() == [0, -80, -20]
    (size,) = read("drop-outs in arm high were # lower", tipping.sentence())
    assert size == pytest.approx(-tipping.delta, rel=0.01)
    assert "tipping-point analysis" in str(tipping.summary())
    assert read("was # higher for", tipping.sentence()) == [round(tipping.table["estimate"][0], 1)]
    for ax in tipping.plot().axes:
        assert ax.lines[-1].get_xdata()[0] == tipping.delta
    assert pickle.loads(pickle.dumps(tipping)).sentence() == tipping.sentence()


@pytest.mark.parametrize(
    ("group", "at", "delta", "words"),
    [
        ("low", {"arm": ["low", "placebo"]}, math.nan, "not significant at 0.05 to begin with"),
        ("high", {"week": 2}, math.inf, "never tips, since it rests on no value of a drop-out"),
        ("low", PAIR, math.inf, "never tips, since the test is not about arm low"),
    ],
)
def test_without_a_tipping_point_it_says_why(group, at, delta, words):
    tipping = of_trial().tipping_point("arm", group=group, at=at)
    np.testing.assert_equal(tipping.delta, delta)
    assert words in tipping.sentence()
    assert tipping.table.loc[0, "pvalue"] == pytest.approx(tipping.pvalue)
    assert "tip" in tipping.plot().axes[-1].get_title()


@pytest.mark.parametrize("groups", [["DRUG"], ["DRUG", "PLACEBO"]])
def test_the_sentence_gives_the_estimate_and_its_error_at_the_tip(antidepressant, groups):
    tipping = antidepressant.tipping_point("THERAPY", group=groups, at=LAST)
    tipped = antidepressant.with_drop_out(delta=dict.fromkeys(groups, tipping.delta))
    before, after = (
        d.test("THERAPY", at=LAST).conf_int().iloc[0] for d in (antidepressant, tipped)
    )
    said = read("At that shift, mean CHANGE was # lower .* with # times the", tipping.sentence())
    assert said == pytest.approx([-after["estimate"], after["se"] / before["se"]], abs=0.005)


def test_the_figure_of_a_logged_response_has_ratios():
    design = of_trial("np.log(observed) ~ arm * week | id")
    tipping = design.tipping_point("arm", group="high", at={"arm": ["high", "placebo"], "week": 5})
    ax = tipping.plot().axes[0]
    ratios = [float(label.get_text()) for label in ax.get_yticklabels()]
    assert np.log(ratios) == pytest.approx(ax.get_yticks())
    assert ax.get_ylabel().startswith("ratio of geometric means")


@given(st.integers(0, 1000), st.sampled_from(["keep", "mar"]), st.booleans())
def test_the_filled_values_have_the_designs_means_and_the_inputs_order(seed, missing, adjusts):
    x, groups = study(skipped=0.1, seed=seed)
    rng = np.random.default_rng(seed)
    order, age = rng.permutation(40), rng.normal(size=(40, 1)) if adjusts else None
    frame = pd.DataFrame(x[order], [f"s{i}" for i in order], pd.Index(range(6), name="week"))
    covariates = age[order] if adjusts else None
    design = Design(frame, groups[order], missing=missing, covariates=covariates)
    filled = design.imputed()
    pd.testing.assert_frame_equal(filled.where(frame.notna()), frame, check_index_type=False)
    fit = np.linalg.pinv(design_matrix(groups, age)[order]) @ filled.to_numpy()
    np.testing.assert_allclose(fit[:2], design.means, atol=1e-7)


def test_complete_values_come_back_as_a_copy():
    x = np.random.default_rng(0).normal(size=(12, 3))
    design = Design(x, np.arange(12) % 2)
    filled = design.imputed()
    filled.iloc[:] = 0
    np.testing.assert_array_equal(design.imputed(), x)
