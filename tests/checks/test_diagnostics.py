import dataclasses
import pickle

import numpy as np
import pytest

from hdrm import Hypothesis, RepeatedMeasuresDesign, contrasts, simulation
from tests.support import NAMED, centring, design_of, draw, recorded_warnings, warns


def noise(*sizes, d=40):
    rng = np.random.default_rng(0)
    return [rng.normal(size=(n, d)) for n in sizes]


def test_results_are_frozen_and_hold_no_subjects():
    res = design_of(noise(300, 300)).test("interaction")
    for target, name in ((res, "pvalue"), (res, "nobs"), (res.diagnostics, "notes")):
        with pytest.raises((dataclasses.FrozenInstanceError, AttributeError)):
            setattr(target, name, 0)
    sizes = res.group_sizes
    sizes.iloc[0] = 0
    assert res.group_sizes.to_dict() == {0: 300, 1: 300}
    assert len(pickle.dumps(res)) < 10_000
    assert res.summary_frame().loc["interaction", "pvalue"] == res.pvalue


def test_group_traces_and_welchs_degrees_of_freedom():
    groups = draw([400, 900], 5)
    design = design_of([groups[0] * 3, groups[1]])
    traces = design.test("interaction").diagnostics.group_traces
    assert traces[1][0] == pytest.approx(np.trace(centring(5) @ np.cov(groups[1].T)))
    v = np.array([(9 * groups[0].mean(1).var()) / 400, groups[1].mean(1).var() / 900])
    welch = v.sum() ** 2 / (v**2 / [399, 899]).sum()
    assert design.test("whole").diagnostics.variance_dof == pytest.approx(welch, rel=0.01)


def test_tau_and_its_limit():
    design = design_of(noise(40, 40, d=200))
    assert design.test("interaction").diagnostics.limit == "normal"
    res = design.test("whole", cov_equal=True)
    assert res.diagnostics.limit == "chi2"
    assert res.f_hat == max(1, res.diagnostics.f_unclamped) == 1 / res.tau_hat


@pytest.mark.parametrize(
    ("sizes", "advised"), [((6, 20), True), ((100, 100), False), ((10,), True)]
)
def test_the_welch_pvalue_stands_beside_a_doubtful_one(sizes, advised):
    design = design_of(noise(*sizes))
    small_sample, summary = design.test(method="welch"), str(design.test().summary())
    assert ("welch p" in summary) == (f"{small_sample.pvalue:.4f}" in summary) == advised
    assert small_sample.diagnostics.notes == ()


def test_no_pvalue_is_printed_as_zero():
    res = design_of(draw([200, 200], 5, effect=100)).test("flat")
    assert res.pvalue > 0
    assert "pvalue<1e-300" in repr(res)
    assert "p < 1e-300" in res.sentence()


@pytest.mark.parametrize("name", ["interaction", "whole"])
def test_unequal_variances_warn_only_when_assumed_equal(name):
    first, second = noise(20, 20)
    design = design_of([first, 3 * second])
    design.test(name)
    with warns("unequal_variances", match="group 1 is .* times that of group 0") as caught:
        res = design.test(name, cov_equal=True)
    assert str(caught[0].message) in res.diagnostics.notes


@pytest.mark.parametrize(
    ("sizes", "factor"), [((12,), 8), ((6, 6), 8), ((10, 25), 8), ((400, 400), 40)]
)
def test_a_dominant_subject_is_named(sizes, factor):
    groups = noise(*sizes)
    groups[-1][2] *= factor
    with warns("dominant_subject", match=f"Subject {sum(sizes[:-1]) + 2} "):
        design_of(groups).test("flat")


def test_a_swamping_measurement_is_named_where_it_is_tested():
    x = np.vstack(noise(30, 30))
    x[:, 7] *= 100
    design = RepeatedMeasuresDesign(x, np.arange(60) % 2)
    with warns("dominant_measurement", match="Measurement 7 "):
        design.test("identical")
    with warns("dominant_measurement") as caught:
        design.anova_table()
    assert len(caught) == 1
    design.test(Hypothesis("group", contrasts.window(10, 30)))


@pytest.mark.parametrize(
    "covariance", [None, simulation.autoregressive(0.9), simulation.spiked(0.7)]
)
def test_well_behaved_data_rarely_warns(covariance):
    scenario = simulation.Scenario([6, 12], 30, covariance=covariance)
    with recorded_warnings() as caught:
        for seed in range(100):
            design = scenario.generate(seed)
            for name in NAMED:
                design.test(name, cov_equal=True)
    assert len(caught) <= 0.03 * 500


def test_a_general_matrix_is_told_that_pearson_is_liberal():
    h = np.random.default_rng(1).normal(size=(3, 80))
    notes = " ".join(design_of(noise(6, 20)).test(Hypothesis.from_matrix(h)).diagnostics.notes)
    assert "too small" in notes
    assert "method='welch'" in notes
