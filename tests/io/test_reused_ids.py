"""A design without groups warns only if something suggests that its ids restart."""

import numpy as np
import pandas as pd
import pytest

from hdrm import RepeatedMeasuresDesign as Design
from tests.support import codes_of, warns, with_codes

FORMULA = "y ~ treatment * t | id"


def table(rng, n, of_id, of_level):
    """`of_id` and `of_level` are the SDs of what an id's values share overall and in a level."""
    values = rng.normal(size=(n, 2, 4))
    values += of_id * rng.normal(size=(n, 1, 1)) + of_level * rng.normal(size=(n, 2, 1))
    index = pd.MultiIndex.from_product(
        [range(n), ["a", "b"], range(4)], names=["id", "treatment", "t"]
    )
    return pd.DataFrame({"y": values.ravel()}, index).reset_index()


def n_warned(n, of_id, of_level):
    """Of 40 tables."""
    rng = np.random.default_rng(0)
    tables = (table(rng, n, of_id, of_level) for _ in range(40))
    return sum("reused_ids" in codes_of(Design.from_formula, FORMULA, data) for data in tables)


@pytest.mark.parametrize("n", [6, 12, 40])
@pytest.mark.parametrize(("of_id", "of_level"), [(0, 0), (1, 0), (2, 0.7)])
def test_ordinary_within_designs_are_quiet(n, of_id, of_level):
    assert n_warned(n, of_id, of_level) == 0


def test_values_of_different_subjects_under_one_id():
    assert n_warned(40, of_id=0, of_level=1.5) >= 36
    data = table(np.random.default_rng(0), 40, 0, 1.5)
    with warns("reused_ids", match="'treatment' has levels.*nested=True"):
        Design.from_formula(FORMULA, data.drop(index=[3, 50, 77]), missing="keep")
    assert Design.from_formula(FORMULA, data, within="t", nested=True).nobs == 80
    assert Design.from_formula(FORMULA, data, within=["treatment", "t"]).nobs == 40
    by_outcome = data.rename(columns={"treatment": "outcome"})
    assert Design.from_formula("y ~ outcome * t | id", by_outcome).nobs == 40


@pytest.mark.ignore_codes("subjects_dropped")
def test_a_smaller_group_lacks_the_last_ids():
    data = table(np.random.default_rng(0), 10, 0, 0)
    _, messages = with_codes(Design.from_formula, FORMULA, data.query("treatment == 'a' or id < 8"))
    assert "'treatment' lacks the last ids" in messages["reused_ids"]
    # The other warning is that the last two ids were dropped.
    assert len(messages) == 2
    assert Design.from_formula(FORMULA, data.query("treatment == 'a' or id != 4")).nobs == 9
