import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from hdrm import HDRMError, Hypothesis
from hdrm.estimators import SubsamplingEstimator
from tests.support import design_of, draw, quiet

pytestmark = quiet


@pytest.fixture(scope="module")
def design():
    return design_of(draw([6, 9, 14], 7))


@pytest.mark.parametrize("cov_equal", [False, True])
@pytest.mark.parametrize("traces", ["third", "all"])
@pytest.mark.parametrize("hypothesis", ["whole", "flat", "interaction", Hypothesis([1, 0, -1])])
def test_converges_to_the_closed_form(design, hypothesis, traces, cov_equal):
    exact = np.array(design.test(hypothesis, cov_equal).traces)
    res = design.test(hypothesis, cov_equal, estimator=SubsamplingEstimator(400_000, traces), rng=1)
    errors = np.array(res.diagnostics.traces_se)
    assert (np.abs(res.traces - exact) <= 4 * errors).all()
    assert (errors < 0.02 * exact).all()
    assert (errors[:2] > 0).all() == (traces == "all")


@pytest.mark.parametrize("cov_equal", [False, True])
def test_the_reported_errors_match_the_sd_over_seeds(cov_equal):
    design, estimator = design_of(draw([7, 9], 7, effect=0.2)), SubsamplingEstimator(4000, "all")
    runs = [design.test("identical", cov_equal, estimator=estimator, rng=s) for s in range(300)]
    scatter = np.std([[*res.traces, res.pvalue] for res in runs], axis=0)
    reported = [[*res.diagnostics.traces_se, res.diagnostics.pvalue_se] for res in runs]
    np.testing.assert_allclose(np.mean(reported, axis=0), scatter, rtol=0.15)


@pytest.mark.usefixtures("two_threads")
def test_a_seed_repeats_at_any_thread_count(design):
    on_two = design.test(estimator="subsampling", rng=5).traces
    with threadpool_limits(1):
        assert design.test(estimator="subsampling", rng=5).traces == on_two
    assert design.test(estimator="subsampling", rng=6).traces != on_two


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ("1000*N", 29_000),
        (500, 500),
        ("N^2 + 1", 842),
        ("(N - 9) * 1e2", 2000),
        (lambda n: n * 2, 58),
    ],
)
def test_the_number_of_subsamples(design, spec, expected):
    res = design.test(estimator=SubsamplingEstimator(spec), rng=1)
    assert res.diagnostics.n_subsamples == expected


@pytest.mark.parametrize(
    "spec",
    ["print(N)", "N.real", "n*10", "", "9**9**9**9", "N/0", "N-N", 0, 2.5, True, lambda n: "x"],
)
def test_other_counts_are_refused(design, spec):
    with pytest.raises(HDRMError, match="n_subsamples"):
        design.test(estimator=SubsamplingEstimator(spec))
