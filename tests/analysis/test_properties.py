"""Invariances that follow from the mathematics, on random designs."""

import itertools
from functools import reduce

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hdrm import Hypothesis, RepeatedMeasuresDesign
from tests.support import (
    NAMED,
    assert_same,
    assert_same_w_and_f,
    averaging,
    centring,
    codes_in,
    design_of,
    draw,
    named_matrices,
    quiet,
    stacked,
    with_codes,
)

pytestmark = quiet
seeds = st.integers(0, 2**32 - 1)
samples = st.builds(
    draw, st.lists(st.integers(6, 12), min_size=2, max_size=4), st.integers(2, 15), seeds
)
names, flags = st.sampled_from(NAMED), st.booleans()


@given(samples, names, flags, seeds)
def test_order_of_subjects_groups_and_measurements(groups, name, cov_equal, seed):
    rng, (x, codes) = np.random.default_rng(seed), stacked(groups)
    rows, columns, labels = (rng.permutation(n) for n in (*x.shape, len(groups)))
    shuffled = RepeatedMeasuresDesign(x[rows][:, columns], labels[codes][rows])
    assert_same(shuffled.test(name, cov_equal), design_of(groups).test(name, cov_equal))


@given(samples, names, flags, st.floats(-100, 100), st.sampled_from([-1, 1]))
def test_scale(groups, name, cov_equal, exponent, sign):
    scaled = design_of([x * sign * 10**exponent for x in groups]).test(name, cov_equal)
    plain = design_of(groups).test(name, cov_equal)
    assert_same_w_and_f(scaled, plain)
    assert scaled.standardized_effect_size == pytest.approx(plain.standardized_effect_size)
    assert scaled.effect_size == pytest.approx(plain.effect_size * 100**exponent, rel=1e-9, abs=0)


@given(samples, names, flags, seeds)
def test_any_shift_that_the_hypothesis_ignores(groups, name, cov_equal, seed):
    a, d = len(groups), groups[0].shape[1]
    t = np.kron(*named_matrices(name, a, d))
    shift = (np.eye(a * d) - t) @ np.random.default_rng(seed).uniform(-1e7, 1e7, a * d)
    moved = design_of([x + m for x, m in zip(groups, shift.reshape(a, d), strict=True)])
    assert_same_w_and_f(moved.test(name, cov_equal), design_of(groups).test(name, cov_equal), 1e-6)


@pytest.mark.parametrize("shape", [(30, 20), (14, 200_000), (30_000, 6)])
@pytest.mark.parametrize("name", NAMED)
def test_adding_1e8(shape, name):
    x, codes = np.random.default_rng(0).normal(size=shape), np.arange(shape[0]) % 2
    moved, plain = (RepeatedMeasuresDesign(y, codes).test(name) for y in (x + 1e8, x))
    assert_same_w_and_f(moved, plain, 1e-6)


@given(samples, names, flags, seeds)
def test_choice_of_contrast_matrix(groups, name, cov_equal, seed):
    rng, design = np.random.default_rng(seed), design_of(groups)
    whole, sub = (
        10 ** rng.uniform(-4, 4, (len(t) + 2, 1)) * rng.normal(size=(len(t) + 2, len(t))) @ t
        for t in named_matrices(name, len(groups), groups[0].shape[1])
    )
    expected = design.test(name, cov_equal)
    assert_same(design.test(Hypothesis(whole, sub), cov_equal), expected, 1e-8)


@given(
    st.lists(st.integers(2, 3), max_size=2),
    st.lists(st.integers(2, 4), min_size=1, max_size=3),
    st.data(),
    flags,
)
def test_each_term_equals_its_kronecker_matrices(between, within, data, cov_equal):
    rng = np.random.default_rng(data.draw(seeds))
    cells = list(itertools.product(*map(range, between)))
    rows = [cell for cell in cells for _ in range(rng.integers(6, 9))]
    groups = pd.DataFrame(rows, columns=["b0", "b1"][: len(between)]) if between else None
    design = RepeatedMeasuresDesign(rng.normal(size=(len(rows), *within)), groups)
    names, sizes = design.between + design.within, between + within

    def explicit(term, by=()):
        matrices = [
            (centring if name in term else np.eye if name in by else averaging)(size)
            for name, size in zip(names, sizes, strict=True)
        ]
        sides = matrices[: len(between)], matrices[len(between) :]
        return design.test(Hypothesis(*(reduce(np.kron, m, np.eye(1)) for m in sides)), cov_equal)

    table, of_table = with_codes(design.anova_table, cov_equal)
    assert len(table) == 2 ** len(names) - 1
    of_tests = set()
    for term, row in table.iterrows():
        res = explicit(term.split(":"))
        of_tests |= codes_in(res)
        np.testing.assert_allclose(row, [res.statistic, res.f_hat, res.tau_hat, res.pvalue], 1e-8)
    # A table asks for more evidence than one test does, and warns where `test` gives a second p.
    assert of_table.keys() - {"pearson_small_sample"} <= of_tests
    term = data.draw(st.sampled_from(list(table.index)))
    by = [name for name in names if name not in term.split(":") and data.draw(flags)]
    assert_same(design.test(term, cov_equal, by=by), explicit(term.split(":"), by), 1e-8)
