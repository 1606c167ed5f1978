import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from hdrm import HDRMError, Hypothesis, RepeatedMeasuresDesign, contrasts
from tests.support import NAMED, centring, design_of, draw, named_matrices, projection, quiet

pytestmark = quiet


@given(
    st.sampled_from([([9], 4), ([7, 9], 4), ([7, 9, 6], [2, 4, 3])]),
    st.booleans(),
    st.floats(0.001, 0.3),
    st.integers(0, 2**32 - 1),
)
def test_the_region_excludes_a_value_exactly_when_its_test_rejects(layout, project, alpha, seed):
    rng, groups = np.random.default_rng(seed), draw(*layout, seed)
    design = RepeatedMeasuresDesign.from_groups(dict(enumerate(groups)))
    means = np.concatenate([x.mean(axis=0) for x in groups])
    h = rng.normal(size=(3, len(means)))
    region = design.test(Hypothesis.from_matrix(h, rng.normal(size=3), project)).conf_region(alpha)
    direction = rng.normal(size=len(means))
    direction *= region.radius / np.linalg.norm((projection(h) if project else h) @ direction)
    for distance in (0, 0.5, 0.999, 1.001, 3):
        mu = means + distance * direction
        res = design.test(Hypothesis.from_matrix(h, h @ mu, project), estimator="difference")
        assert region.contains(mu) == region.contains(value=h @ mu) == (res.pvalue > alpha)
        assert region.contains(mu) == (distance < 1)
    np.testing.assert_allclose(region.center, projection(h) @ means, atol=1e-12)


@pytest.mark.parametrize("cov_equal", [False, True])
@pytest.mark.parametrize("name", NAMED)
def test_centre_radius_and_intervals_follow_their_formulas(name, cov_equal):
    design = design_of(draw([7, 9, 8], 4))
    res, t = design.test(name, cov_equal), np.kron(*named_matrices(name, 3, 4))
    region, means, f = res.conf_region(0.1), design.means.to_numpy().ravel(), res.f_hat
    quantile = (stats.chi2.isf(0.1, f) - f) / np.sqrt(2 * f)
    assert 24 * region.radius**2 == pytest.approx(
        res.traces[0] + np.sqrt(2 * res.traces[1]) * quantile
    )
    np.testing.assert_allclose(region.center, t @ means, atol=1e-12)
    assert region.contains(region.center)
    assert region.contains(0) == (res.pvalue > 0.1)
    c = t @ np.arange(12) ** 2
    half = region.radius * np.linalg.norm(c)
    for given_as in ({"c": c}, {"c": c.reshape(3, 4)}, c[None]):
        np.testing.assert_allclose(region.intervals(given_as).iloc[0], c @ means + [0, -half, half])

    np.testing.assert_allclose(region.intervals().iloc[0], region.intervals({"c": t[0]}).iloc[0])


def test_named_contrasts_label_their_intervals():
    groups = draw([7, 9], 3)
    design = RepeatedMeasuresDesign.from_groups({"placebo": groups[0], "drug": groups[1]})
    wanted = Hypothesis(contrasts.baseline(), contrasts.successive())
    region = design.test("interaction").conf_region()
    table = region.intervals(wanted)
    assert list(table.index) == [("drug - placebo", "1 - 0"), ("drug - placebo", "2 - 1")]
    np.testing.assert_allclose(table["estimate"], np.diff(groups[1].mean(0) - groups[0].mean(0)))
    np.testing.assert_allclose(table["upper"] - table["estimate"], 2 * region.radius)
    np.testing.assert_allclose(design.test(wanted).conf_region().intervals(), table)
    with pytest.raises(HDRMError, match=r"says nothing about .*'placebo'"):
        region.intervals(Hypothesis(sub=contrasts.successive()))


def test_intervals_of_a_weighted_form():
    design, h = design_of(draw([9], 3)), np.array([[2.0, -2, 0], [0, 1, -1]])
    region = design.test(Hypothesis(sub=h, project=False)).conf_region()
    for table, lengths in ((region.intervals(), [1, 1]), (region.intervals([[2, 1, -3]]), 10**0.5)):
        np.testing.assert_allclose(
            table["upper"] - table["estimate"], region.radius * np.array(lengths)
        )


def test_one_group_uses_the_difference_traces_by_itself():
    design = design_of(draw([9], 5, effect=3))
    null, difference = design.test(), design.test(estimator="difference")
    assert null.conf_region().radius == difference.conf_region().radius
    assert null.effect_size == pytest.approx(difference.effect_size)


def test_scale_and_labelled_candidates():
    groups = draw([7, 9], 3, effect=3)
    design = RepeatedMeasuresDesign.from_groups({"a": groups[0] * 1e200, "b": groups[1] * 1e200})
    region = design.test("identical").conf_region()
    plain = design_of(groups).test("identical").conf_region()
    assert region.radius == pytest.approx(1e200 * plain.radius)
    assert region.contains(design.means.iloc[::-1, ::-1])
    assert not region.contains(design.means.to_numpy()[::-1])
    np.testing.assert_allclose(region.intervals(), 1e200 * plain.intervals())


def test_faults_are_named():
    design = design_of(draw([7, 9], 3))
    region = design.test(Hypothesis(sub=centring(3))).conf_region()
    assert not region.contains(value=1)
    for call, message in (
        (lambda: design.test(method="signflip").conf_region(), "method='pearson'"),
        (lambda: design_of(draw([5], 3)).test().conf_region(), "wishart"),
        (lambda: design.test().conf_region(95), "alpha"),
        (lambda: region.contains([1, 2]), "6 entries"),
        (lambda: region.contains(np.ones((3, 2))), "one row per group"),
        (lambda: region.contains(), "either"),
        (lambda: region.intervals({"level": np.ones(6)}), "'level'"),
    ):
        with pytest.raises(HDRMError, match=message):
            call()
