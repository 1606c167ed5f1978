import numpy as np
import pandas as pd
import pytest

from hdrm import HDRMError, Hypothesis, RepeatedMeasuresDesign
from tests.support import NAMED, assert_same, assert_same_w_and_f, draw, long_table, stacked, warns

PROBE = Hypothesis(whole=[1, -2], sub=[[1, -1, 0, 0], [0, 1, 2, 4]])
_, X, CODES = long_table()
EXPECTED = RepeatedMeasuresDesign(X, CODES).test(PROBE)


def split(x):
    return {"a": x[:7], "b": x[7:]}


CONSTRUCTORS = {
    "array": lambda x, **k: RepeatedMeasuresDesign(x, CODES, **k),
    "frame": lambda x, **k: RepeatedMeasuresDesign(pd.DataFrame(x), pd.Series(CODES), **k),
    "groups": lambda x, **k: RepeatedMeasuresDesign.from_groups(split(x), **k),
}


@pytest.mark.parametrize("build", CONSTRUCTORS.values(), ids=CONSTRUCTORS)
class TestEveryConstructor:
    @pytest.mark.parametrize(
        "convert", [np.asfortranarray, lambda x: x.astype(str), lambda x: x.astype(object)]
    )
    def test_storage_does_not_matter(self, build, convert):
        assert_same(build(convert(X)).test(PROBE), EXPECTED)

    @pytest.mark.parametrize("dtype", [np.float32, np.float16, np.int8, np.uint8, bool])
    def test_narrow_types_are_accumulated_in_float64(self, build, dtype):
        narrow = (X > 0 if dtype is bool else np.abs(X * 30)).astype(dtype)
        for name in NAMED:
            assert_same(build(narrow).test(name), build(narrow.astype(float)).test(name), 1e-12)

    def test_missing(self, build):
        x = X.copy()
        x[1, 2] = np.nan
        with warns("subjects_dropped", match="1 subject"):
            res = build(x).test(PROBE)
        assert_same(
            res, RepeatedMeasuresDesign(np.delete(X, 1, 0), np.delete(CODES, 1)).test(PROBE)
        )
        assert np.isnan(x[1, 2])
        with pytest.raises(HDRMError, match="missing"):
            build(x, missing="raise")
        with pytest.raises(HDRMError, match="missing must be"):
            build(X, missing="impute")

    @pytest.mark.parametrize(
        ("value", "message"), [(np.inf, "infinite"), ("2,5", "'2,5'"), (1j, "not a number")]
    )
    def test_bad_values(self, build, value, message):
        x = X.astype(object)
        x[1, 2] = value
        with pytest.raises(HDRMError, match=message):
            build(x)

    def test_a_measurement_that_nobody_has(self, build):
        with pytest.raises(HDRMError, match=r"No subject is complete.* at 2\."):
            build(X * [1, 1, np.nan, 1])

    def test_later_edits_do_not_reach_the_design(self, build):
        x = X.copy()
        design = build(x)
        x *= np.arange(4)
        assert_same(design.test(PROBE), EXPECTED)

    @pytest.mark.parametrize("name", NAMED)
    @pytest.mark.parametrize("value", [0.0, 0.1, 1e8 + 0.1, 1e-100])
    def test_constant_data(self, build, name, value):
        with pytest.raises(HDRMError, match="no variance"):
            build(np.full(X.shape, value)).test(name)

    @pytest.mark.parametrize("dtype", [np.float64, np.float32])
    def test_no_variance_under_the_hypothesis_alone(self, build, dtype):
        parallel = build((X[:, :1] + X[0] / 3).astype(dtype))
        with pytest.raises(HDRMError, match="no variance"):
            parallel.test("interaction")
        levels = RepeatedMeasuresDesign(X[:, :1], CODES).test("whole")
        assert_same_w_and_f(parallel.test("whole"), levels, 1e-5)
        with pytest.raises(HDRMError, match="no variance"):
            build((X**2 / (X**2).sum(axis=1, keepdims=True)).astype(dtype)).test("whole")


def test_only_one_subject_differs():
    x = np.zeros((8, 3))
    x[0, 0] = 1
    for estimator in ("null", "difference"):
        with pytest.raises(HDRMError, match="no variance"):
            RepeatedMeasuresDesign(x).test(estimator=estimator)


@pytest.mark.parametrize(
    "groups",
    [
        list(CODES),
        np.array(["t2", "t10"])[CODES],
        pd.Categorical.from_codes(CODES * 2, ["z", "unused", "a"]),
        pd.array(CODES, dtype="Int8"),
        pd.Index(CODES),
        pd.DataFrame({"arm": CODES}),
        {"arm": CODES},
        CODES[:, None],
        [(code, "x") for code in CODES],
    ],
    ids=lambda groups: type(groups).__name__,
)
def test_kinds_of_groups(groups):
    assert_same(RepeatedMeasuresDesign(X, groups).test(PROBE), EXPECTED)


def test_nullable_polars_and_masked_input():
    frame = pd.DataFrame(X, columns=["pre", "mid", "post", "end"])
    for endog in (frame, frame.convert_dtypes(), np.ma.masked_array(X), X.tolist()):
        assert_same(RepeatedMeasuresDesign(endog, CODES).test(PROBE), EXPECTED)
    with warns("subjects_dropped", match="1 subject"):
        RepeatedMeasuresDesign(np.ma.masked_equal(X, X[0, 0]), CODES)
    pl = pytest.importorskip("polars")
    design = RepeatedMeasuresDesign(pl.DataFrame(frame.to_dict("list")), pl.Series("arm", CODES))
    assert_same(design.test(PROBE), EXPECTED)
    assert design.between == ("arm",)


def test_groups_follow_the_index_or_are_refused():
    frame, groups = (
        pd.DataFrame(X).rename(index="s{}".format),
        pd.Series(CODES).rename("s{}".format),
    )
    for given in (groups, groups[::-1], pd.Series(CODES)):
        assert_same(RepeatedMeasuresDesign(frame, given).test(PROBE), EXPECTED)
    for endog, given in (
        (pd.DataFrame(X)[::-1], pd.Series(CODES)),
        (frame, groups.rename(str.upper)),
    ):
        with pytest.raises(HDRMError, match="indexes"):
            RepeatedMeasuresDesign(endog, given)


def test_wholly_empty_rows_are_ignored_and_unlabelled_ones_dropped():
    groups = [*CODES, None]
    design = RepeatedMeasuresDesign(np.vstack([X, X[0] * np.nan]), groups)
    assert_same(design.test(PROBE), EXPECTED)
    assert design.dropped_subjects == ()
    with warns("subjects_dropped", match="1 subject"):
        assert RepeatedMeasuresDesign(np.vstack([X, X[0]]), groups).dropped_subjects == (15,)


def test_axes_multiindex_columns_and_formulas_agree():
    x, codes = stacked(draw([7, 8], 6))
    columns = pd.MultiIndex.from_product([["c2", "c10"], [1, 5, 20]], names=["channel", "time"])
    frame = pd.DataFrame(x, columns=columns)
    rows = pd.MultiIndex.from_arrays([range(15), codes], names=["subject", "group"])
    long = frame.set_axis(rows).melt(ignore_index=False).reset_index()
    designs = [
        RepeatedMeasuresDesign(
            x.reshape(15, 2, 3), codes, within={"channel": None, "time": [1, 5, 20]}
        ),
        RepeatedMeasuresDesign(frame.iloc[:, [4, 0, 2, 5, 1, 3]], codes),
        RepeatedMeasuresDesign(
            long.pivot(index="subject", columns=["channel", "time"], values=["value"]), codes
        ),
        RepeatedMeasuresDesign.from_groups({0: frame[:7], 1: frame[7:].iloc[:, ::-1]}),
        RepeatedMeasuresDesign.from_formula("value ~ group * channel * time | subject", long),
    ]
    for design in designs:
        pd.testing.assert_frame_equal(design.anova_table(), designs[0].anova_table(), rtol=1e-9)
        np.testing.assert_allclose(design.means, [x[:7].mean(axis=0), x[7:].mean(axis=0)])
    with pytest.raises(HDRMError, match=r"\('c10', 20\)"):
        RepeatedMeasuresDesign(frame.iloc[:, :5], codes)


def test_from_groups_matches_columns_by_label():
    frame = pd.DataFrame(X, columns=list("wxyz"))
    design = RepeatedMeasuresDesign.from_groups({"a": frame[:7], "b": frame[7:][list("zywx")]})
    assert_same(design.test(PROBE), EXPECTED)
    with pytest.raises(HDRMError, match="lacks the first group's columns 'w'"):
        RepeatedMeasuresDesign.from_groups({"a": frame, "b": frame.rename(columns={"w": "v"})})


@pytest.mark.parametrize(
    ("endog", "groups", "options", "message"),
    [
        (X[:, 0], None, {}, "one row per subject"),
        (X.T, CODES, {}, "transpose"),
        (X[:, :0], None, {}, "empty"),
        ([[1, 2], [3]], None, {}, "from_groups"),
        (X * 1j, None, {}, "real numbers"),
        (X, "group", {}, "one label per subject"),
        (X, X[:, 0], {}, "continuous covariate"),
        (X, {"measurement": CODES}, {}, "share a name"),
        (X, None, {"within": ["a", "b"]}, "1 within factor"),
        (X, None, {"within": {"t": [1, 2]}}, "4 distinct labels"),
        (pd.DataFrame(X, columns=list("aabc")), None, {}, "several columns"),
        (pd.DataFrame(X).assign(id="s"), None, {}, "Column 'id'"),
        (pd.DataFrame(X).assign(arm=CODES), pd.Series(CODES, name="arm"), {}, "both a group"),
    ],
)
def test_faults_are_named(endog, groups, options, message):
    with pytest.raises(HDRMError, match=message):
        RepeatedMeasuresDesign(endog, groups, **options)
