"""What every estimator promises, a user's own included."""

import pickle

import numpy as np
import pytest

from hdrm import HDRMError, RepeatedMeasuresDesign
from hdrm.estimators import (
    DifferenceEstimator,
    NullEstimator,
    PooledEstimator,
    SubsamplingEstimator,
    TraceEstimator,
    WishartEstimator,
)
from tests.support import (
    assert_same,
    assert_same_w_and_f,
    by_both_routes,
    centring,
    design_of,
    draw,
    quiet,
    stacked,
)

pytestmark = quiet


class PlugIn(TraceEstimator):
    def estimate(self, products):
        n = products.sizes
        group = np.repeat(np.arange(len(n)), n)
        scale = products.weights / np.sqrt(np.outer(n - 1, n - 1))
        k = products.gram * scale[np.ix_(group, group)]
        return np.trace(k), np.sum(k * k), np.sum((k @ k) * k)


CASES = [
    (NullEstimator(), False, 1),
    (DifferenceEstimator(), False, 1),
    (DifferenceEstimator(), False, 3),
    (PooledEstimator(), True, 3),
    (WishartEstimator(), False, 3),
    (WishartEstimator(), True, 3),
    *((SubsamplingEstimator("200*N", t), eq, 3) for t in ("third", "all") for eq in (False, True)),
    (PlugIn(), False, 3),
]


@pytest.mark.parametrize(("estimator", "cov_equal", "a"), CASES, ids=str)
class TestContract:
    @pytest.fixture
    def run(self, estimator, cov_equal, a):
        name = "flat" if a == 1 else "interaction"
        return lambda x, codes: RepeatedMeasuresDesign(x, codes).test(
            name, cov_equal, estimator=estimator, rng=1
        )

    @pytest.fixture
    def data(self, a):
        return stacked(draw([9, 7, 12][:a], 6))

    def test_gives_plain_finite_floats_and_survives_pickling(self, run, data):
        res = run(*data)
        numbers = [res.statistic, res.pvalue, res.f_hat, res.tau_hat, res.q_statistic, *res.traces]
        assert all(type(number) is float and np.isfinite(number) for number in numbers)
        assert str(pickle.loads(pickle.dumps(res)).summary()) == str(res.summary())

    def test_a_seed_repeats_and_nothing_is_changed(self, run, data, estimator):
        before, state = data[0].copy(), pickle.dumps(estimator)
        legacy = pickle.dumps(np.random.get_state())  # noqa: NPY002
        assert run(*data).traces == run(*data).traces
        np.testing.assert_array_equal(data[0], before)
        assert pickle.dumps(estimator) == state
        assert pickle.dumps(np.random.get_state()) == legacy  # noqa: NPY002

    def test_traces_scale_with_the_data(self, run, data):
        x, codes = data
        expected = np.array(run(x, codes).traces) * [9, 81, 729]
        np.testing.assert_allclose(run(3 * x, codes).traces, expected, rtol=1e-10)

    @pytest.mark.parametrize("scale", [1e-100, 1e100, 1e-250, 1e250])
    def test_extreme_scales(self, run, data, scale):
        assert_same_w_and_f(run(data[0] * scale, data[1]), run(*data))

    def test_ignores_subject_offsets(self, run, data):
        x, codes = data
        assert_same_w_and_f(
            run(x + 1e8 * np.arange(len(x))[:, None] / len(x), codes), run(*data), 1e-6
        )

    def test_both_routes_agree(self, run, data):
        assert_same(*by_both_routes(lambda: run(*data)))

    def test_is_consistent(self, run, a):
        rng, sds = np.random.default_rng(0), np.array([1.0, 1, 2, 3])
        white = [np.linalg.qr(rng.normal(size=(400, 4)))[0] * 20 for _ in range(a)]
        x, codes = stacked([rows * sds for rows in white])
        t_sigma = np.kron(centring(a) if a > 1 else 1, centring(4) * sds**2 * a)
        truth = [np.linalg.matrix_power(t_sigma, k).trace() for k in (1, 2, 3)]
        np.testing.assert_allclose(run(x, codes).traces, truth, rtol=0.06)


@pytest.mark.parametrize("result", [(1, 2), (1, np.nan, 1), None, "abc", (1, 0, 1), (1, -1, 1)])
def test_a_broken_estimator_is_named(result):
    class Broken(TraceEstimator):
        def estimate(self, products):
            return result

    with pytest.raises(HDRMError, match="Broken"):
        design_of(draw([6, 6], 3)).test(estimator=Broken())


def test_an_estimator_cannot_spoil_the_shared_inner_products():
    class Vandal(TraceEstimator):
        def estimate(self, products):
            products.gram[0, 0] = 0

    with pytest.raises(ValueError, match="read-only"):
        design_of(draw([6, 6], 3)).test(estimator=Vandal())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "pooled"}, "cov_equal=True"),
        ({"estimator": "difference", "cov_equal": True}, "contradicts"),
        ({"estimator": "null"}, "one group"),
        ({"estimator": "exact"}, "must be one of"),
        ({"estimator": PlugIn}, "instance"),
        ({"cov_equal": "no"}, "True or False"),
        ({"method": "bootstrap"}, "signflip"),
        ({"n_resamples": 0}, "n_resamples"),
        ({"rng": "seed"}, "rng"),
    ],
)
def test_bad_and_contradictory_choices(options, message):
    with pytest.raises(HDRMError, match=message):
        design_of(draw([6, 6], 3)).test(**options)
