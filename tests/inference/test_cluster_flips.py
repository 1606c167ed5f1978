"""Signs for whole clusters, against refitting every resample of the curves themselves."""

import numpy as np
import pytest

from hdrm import HDRMError
from hdrm._inference.resampling import sign_flips
from tests.inference.test_signflip import exhaustive_pvalue
from tests.literal_sandwich import dummies, flipped_maxima
from tests.regressions import MODELS, Model, Study
from tests.support import centring, quiet

pytestmark = quiet
SIZES = [1, 4, 2, 7, 3, 2, 5, 2, 6, 3]
CLUSTERED = MODELS["slopes between and inside"]
CASES = [
    ("clusters alone", "zero"),
    ("clusters in groups", "arm"),
    ("a factor inside clusters", "task"),
    ("a factor inside clusters", "sex:task"),
    ("slopes between and inside", "age"),
    ("slopes between and inside", "sex:score"),
    ("a categorical covariate inside", "site"),
]


def literal_flips(study, term, x, **columns):
    regression = study.regression(**columns)
    return flipped_maxima(x, regression.z, regression.contrast(term), study.curves["id"])


def assert_located(loc, statistics, maxima):
    np.testing.assert_allclose(loc.table["statistic"], statistics, 1e-8)
    np.testing.assert_allclose(loc.null_distribution, maxima, 1e-7, 1e-12)


@pytest.mark.parametrize(("name", "term"), CASES)
def test_locate_takes_the_larger_of_both_kinds_of_residual(name, term):
    study = Study(MODELS[name], SIZES, d=5)
    statistics, full, null = literal_flips(study, term, study.x[:, :, None])
    loc = study.design().locate(term)
    assert_located(loc, statistics, np.maximum(full, null))
    n_as_large = (np.maximum(full, null) >= statistics[:, None]).sum(axis=1)
    np.testing.assert_allclose(loc.table["pvalue_adj"], (1 + n_as_large) / 512)


@pytest.mark.parametrize("term", ["sex", "score"])
def test_a_large_sample_flips_only_the_full_models_residuals(term, monkeypatch):
    monkeypatch.setattr(sign_flips, "_FEW_DOF", 0)
    study = Study(CLUSTERED, SIZES, d=5)
    statistics, full, null = literal_flips(study, term, study.x[:, :, None])
    assert (null > full).any()
    assert_located(study.design().locate(term), statistics, full)


def test_several_contrasts_within_curves_at_each_location():
    study = Study(CLUSTERED, SIZES, d=12)
    x = study.x.reshape(-1, 4, 3)
    design = study.design(x, within=["t", "side"])
    statistics, *kinds = literal_flips(study, "score", x @ centring(3))
    loc = design.locate("score:side", over="t")
    assert_located(loc, statistics, np.maximum(*kinds))
    expected = [
        study.sandwich(study.regression().contrast("score"), centring(3), x[:, t]) for t in range(4)
    ]
    np.testing.assert_allclose(loc.table["pvalue"], [each.welch()[3] for each in expected], 1e-7)


def test_a_slope_inside_clusters_that_are_fixed_effects():
    study = Study(Model((), ("unit", "score"), is_clustered=True), [2, 4, 2, 7, 3, 2, 5, 2, 6], d=5)
    study.curves["unit"] = study.curves["id"].astype("category")
    columns = {"unit": dummies(study.curves["id"])}
    statistics, *kinds = literal_flips(study, "score", study.x[:, :, None], **columns)
    assert_located(study.design().locate("score"), statistics, np.maximum(*kinds))


def test_slopes_by_group_without_clusters():
    study = Study(Model(("sex",), ("age",), {"age": ["sex"]}), [1] * 11, d=5)
    statistics, *kinds = literal_flips(study, "sex:age", study.x[:, :, None])
    loc = study.design().locate("sex:age", resampling="signs")
    assert_located(loc, statistics, np.maximum(*kinds))


@pytest.mark.parametrize("d", [1, 5])
@pytest.mark.parametrize(("name", "term"), CASES)
def test_the_sign_flip_test_enumerates_the_clusters(name, term, d):
    study = Study(MODELS[name], SIZES, d=d)
    sums, share, observed = study.literal(term, by=["t"]).flip_matrix()
    res = study.design().test(term, by=None if term == "zero" else "t", method="signflip")
    assert res.diagnostics.n_resamples == 511
    assert res.pvalue == exhaustive_pvalue(sums / np.sqrt(share), observed)


@pytest.mark.parametrize("resampling", ["permutation", "bootstrap", "rotation"])
def test_a_resampling_that_would_break_up_the_clusters_is_refused(resampling):
    with pytest.raises(HDRMError, match="cluster"):
        Study(CLUSTERED).design().locate("sex", resampling=resampling)
