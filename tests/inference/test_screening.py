"""The screen changes no maximum: it gives those of F computed at every location."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hdrm import RepeatedMeasuresDesign
from hdrm._inference.resampling.sign_flips import ScreenedSignFlips, SignFlips

pytestmark = pytest.mark.filterwarnings("ignore::hdrm.HDRMWarning")


def maxima_with_and_without_the_screen(design, term, **options):
    def maxima():
        located = design.locate(term, resampling="signs", n_resamples=99, rng=1, **options)
        return located.null_distribution

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(SignFlips, "terms", None)
        screened = maxima()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(SignFlips, "for_maxima", lambda self: self)
        patch.setattr(ScreenedSignFlips, "largest", None)
        return screened, maxima()


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 2**32 - 1),
    n_clusters=st.sampled_from([24, 42, 90]),
    size=st.sampled_from([1, 3, 12]),
    term=st.sampled_from(["age", "group", "group:age", "age:side", "group:age:side"]),
    unit=st.sampled_from([1e-20, 1.0, 1e20]),
)
def test_the_screen_keeps_every_maximum(seed, n_clusters, size, term, unit):
    rng = np.random.default_rng(seed)
    clusters = np.arange(n_clusters).repeat(size)
    age = rng.lognormal(0, 0.5, size=len(clusters))
    x = rng.standard_t(3, (len(age), 3, 400)) * age[:, None, None] * rng.lognormal(0, 3, 400)
    x[..., 7] = 0
    design = RepeatedMeasuresDesign(
        x / unit,
        clusters % 3,
        within=["side", "time"],
        covariates={"age": age * unit},
        interactions="group:age",
        clusters=clusters if size > 1 else None,
    )
    screened, dense = maxima_with_and_without_the_screen(design, term, over="time")
    assert screened == pytest.approx(dense, rel=1e-9)


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_it_tells_apart_locations_that_single_precision_does_not(alternative):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 1)) + 1e-7 * rng.normal(size=(200, 2500))
    design = RepeatedMeasuresDesign(x, covariates={"age": rng.normal(size=200)})
    screened, dense = maxima_with_and_without_the_screen(design, "age", alternative=alternative)
    assert screened == pytest.approx(dense, rel=1e-10, abs=1e-12)
