import numpy as np
import pandas as pd
import pytest

from hdrm import HDRMError, Hypothesis, RepeatedMeasuresDesign, contrasts
from tests.support import assert_same, averaging, centring, draw, quiet, stacked

pytestmark = quiet
DAYS = np.array([0, 1, 3, 7, 14, 28])
X, CODES = stacked(draw([7, 9], 6))
EYE = np.eye(6)
TRENDS = np.linalg.qr(np.vander(DAYS / 28, increasing=True))[0].T


def design_at(levels):
    return RepeatedMeasuresDesign(X, CODES, within={"day": levels})


@pytest.mark.parametrize("project", [True, False])
@pytest.mark.parametrize(
    ("contrast", "matrix"),
    [
        (contrasts.polynomial(), TRENDS[1]),
        (contrasts.polynomial([3, 2]), TRENDS[2:4]),
        (contrasts.polynomial(2, spacing="equal"), np.array([5, -1, -4, -4, -1, 5]) / 84**0.5),
        (contrasts.baseline(), EYE[1:] - EYE[0]),
        (contrasts.baseline(28), EYE[:5] - EYE[5]),
        (contrasts.successive(), np.diff(EYE, axis=0)),
        (contrasts.window(1, 7), EYE[1:4]),
        (contrasts.window(2.5), EYE[2:]),
        (contrasts.window(stop=5, compare="level"), EYE[:3].mean(axis=0)),
        (contrasts.window(1, 10, compare="shape"), centring(3) @ EYE[1:4]),
        (contrasts.average(), EYE.mean(axis=0)),
    ],
)
def test_each_contrast_equals_its_matrix(contrast, matrix, project):
    design = design_at(DAYS)
    expected = design.test(Hypothesis(centring(2), matrix, project=project))
    assert_same(design.test(Hypothesis("group", contrast, project=project)), expected)


@pytest.mark.parametrize(
    "levels",
    [
        DAYS + 1e9,
        DAYS.astype(str),
        pd.Timestamp("2020-01-01") + pd.to_timedelta(DAYS, "D"),
        (pd.Timestamp("2020-01-01") + pd.to_timedelta(DAYS, "D")).to_period("D"),
        pd.to_timedelta(DAYS, "min"),
    ],
)
def test_trends_read_the_spacing_from_the_levels(levels):
    expected = design_at(DAYS).test(Hypothesis(sub=TRENDS[2]))
    assert_same(design_at(levels).test(Hypothesis(sub=contrasts.polynomial(2))), expected)


def test_high_degrees_stay_orthogonal():
    design = RepeatedMeasuresDesign(draw([8], 60)[0], within={"t": np.geomspace(1, 100, 60)})
    assert_same(
        design.test(Hypothesis(sub=contrasts.polynomial(range(1, 60)))), design.test("flat")
    )


def test_other_factors_are_averaged_or_named_in_by():
    design = RepeatedMeasuresDesign(X.reshape(16, 2, 3), CODES, within=["side", "t"])
    trend, line = contrasts.polynomial(factor="t"), [[-1, 0, 1]]
    for sub, by, side in (
        (trend, None, averaging(2)),
        (trend, "side", np.eye(2)),
        ([contrasts.baseline(factor="side"), trend], None, centring(2)),
    ):
        expected = design.test(Hypothesis(sub=np.kron(side, line)))
        assert_same(design.test(Hypothesis(sub=sub), by=by), expected)
    with pytest.raises(HDRMError, match="factor="):
        design.test(Hypothesis(sub=contrasts.successive()))


def test_text_levels():
    design = design_at(list("abcdef"))
    assert_same(
        design.test(Hypothesis(sub=contrasts.window("b", "d"))),
        design.test(Hypothesis(sub=EYE[1:4])),
    )
    spaced = design.test(Hypothesis(sub=contrasts.polynomial(spacing=DAYS)))
    assert_same(spaced, design.test(Hypothesis(sub=TRENDS[1])))
    with pytest.raises(HDRMError, match="spacing="):
        design.test(Hypothesis(sub=contrasts.polynomial()))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: contrasts.polynomial(6), "needs 7 levels"),
        (lambda: contrasts.polynomial(0), "degree"),
        (lambda: contrasts.polynomial(spacing=[1, 2]), "2 positions"),
        (lambda: contrasts.polynomial(spacing=[1] * 6), "distinct"),
        (lambda: contrasts.baseline(2), "not a level"),
        (lambda: contrasts.window(15, 20), "No level"),
        (lambda: contrasts.window("a"), "comparable"),
        (lambda: contrasts.window(1, 1, compare="shape"), "rank 0"),
        (lambda: contrasts.window(compare="mean"), "compare"),
        (lambda: contrasts.successive(factor="group"), "within-subject"),
    ],
)
def test_faults_are_named(make, message):
    with pytest.raises(HDRMError, match=message):
        design_at(DAYS).test(Hypothesis(sub=make()))


def test_a_factor_named_like_the_mean_is_worded_as_any_other():
    values = np.random.default_rng(0).normal(size=(12, 4))
    design = RepeatedMeasuresDesign(values, pd.Series(["a", "b"] * 6, name="meaning"), within="t")
    summary = str(design.test(Hypothesis(whole="meaning", sub="t")).summary())
    assert "course of y over t does not differ between meaning a and meaning b" in " ".join(
        summary.split()
    )
