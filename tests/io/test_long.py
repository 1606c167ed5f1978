"""Whatever a long table looks like, it gives the same result or an error that names the cause."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest

from hdrm import HDRMError, Hypothesis, RepeatedMeasuresDesign
from tests.support import assert_same, design_of, draw, long_table, warns

FORMULA = "value ~ C(group) * C(time) | subject"
# Sensitive to the order of both groups and times.
PROBE = Hypothesis(whole=[1, -2], sub=[[1, -1, 0, 0], [0, 1, 2, 4]])


@pytest.fixture
def table():
    return long_table()[0]


def expected(without=()):
    _, x, codes = long_table()
    return RepeatedMeasuresDesign(np.delete(x, without, 0), np.delete(codes, without)).test(PROBE)


def build(data, formula=FORMULA, **options):
    before = data.copy(deep=True) if isinstance(data, pd.DataFrame) else None
    try:
        return RepeatedMeasuresDesign.from_formula(formula, data, **options)
    finally:
        if before is not None:
            pd.testing.assert_frame_equal(data, before)


def typed(**dtypes):
    return lambda t: t.astype(dtypes)


SAME = {
    "shuffled": lambda t: t.sample(frac=1, random_state=0),
    "duplicated index": lambda t: t.set_axis([0] * len(t)),
    "subject as index": lambda t: t.set_index("subject"),
    "multiindex": lambda t: t.set_index(["subject", "time"], drop=False),
    "object": typed(subject=object, group=object, time=object, value=object),
    "string": typed(subject="string", group="string"),
    "categorical": typed(subject="category", group="category", time="category"),
    "nullable": lambda t: t.convert_dtypes(),
    "arrow": lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
    "small integers": typed(time="int8"),
    "unsigned": typed(time="uint16"),
    "float times": typed(time=float),
    "times as text": typed(time=str),
    "t2 before t10": lambda t: t.assign(time="t" + t["time"].astype(str)),
    "negative times as text": lambda t: t.assign(time=(t["time"] - 21).astype(str)),
    "dense negative times": lambda t: t.assign(time=t["time"].rank(method="dense").astype(int) - 3),
    "boolean group": lambda t: t.assign(group=t["group"] == "b"),
    "nullable boolean": lambda t: t.assign(group=(t["group"] == "b").astype("boolean")),
    "integer ids and groups": lambda t: t.assign(
        subject=t["subject"].str[1:].astype(int), group=(t["group"] == "b") + 1
    ),
    "datetimes": lambda t: t.assign(time=pd.to_datetime(t["time"], unit="D", utc=True)),
    "dates": lambda t: t.assign(time=pd.to_datetime(t["time"], unit="D").dt.date),
    "durations": lambda t: t.assign(time=pd.to_timedelta(t["time"], unit="s")),
    "categorical order": lambda t: t.assign(
        group=pd.Categorical(t["group"].map({"a": "z", "b": "y"}), ["z", "unused", "y"])
    ),
    "unused levels": lambda t: t.assign(
        time=pd.Categorical(t["time"], [0, 1, 5, 7, 20, 100]),
        subject=pd.Categorical(t["subject"], ["gone", *t["subject"].unique()]),
    ),
    "values as text": lambda t: t.assign(value=[f" {v!r} " for v in t["value"].tolist()]),
    "empty rows": lambda t: t.reindex([-1, *t.index, -2]),
    "empty rows as blanks": lambda t: pd.concat(
        [t, pd.DataFrame([[""] * 4], columns=t.columns)], ignore_index=True
    ),
    "columns named C, Q and np": lambda t: t.assign(C=1, Q=2, np=3),
    "dict": lambda t: t.to_dict("list"),
}


@pytest.mark.parametrize("change", SAME.values(), ids=SAME)
def test_the_same_result(table, change):
    assert_same(build(change(table)).test(PROBE), expected())


def test_polars(table):
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame(table.iloc[::-1].to_dict("list"))
    renamed = pl.col("group").replace({"a": "z", "b": "y"}).cast(pl.Enum(["z", "y", "x"]))
    for data in (
        frame,
        frame.lazy(),
        frame.with_columns(renamed),
        frame.cast({"group": pl.Categorical}),
    ):
        assert_same(build(data).test(PROBE), expected())
    assert_same(build(frame, subset=frame["subject"] != "s0").test(PROBE), expected([0]))


@pytest.mark.parametrize(
    ("names", "formula"),
    [
        ({}, "value ~ group + time | subject"),
        ({}, "value~0+C(group,Treatment('b')):C(time,Sum)|C(subject)"),
        ({}, "np.log(np.exp(value)) ~ C(group == 'b') * time | subject"),
        ({"group": "C", "time": "Q"}, "value ~ C(C) * Q | subject"),
        ({"value": "C", "subject": "Q"}, "I(C * 1) ~ C(group) * Q('time') | Q"),
        ({"value": "µV", "group": "größe"}, "µV ~ größe * time | subject"),
        (
            {"value": "a ~ b", "group": "x|y", "time": "time (s)", "subject": "id no."},
            'I(Q("a ~ b") + 0) ~ C(Q("x|y")) * Q("time (s)") | Q("id no.")',
        ),
    ],
)
def test_spellings(table, names, formula):
    assert_same(build(table.rename(columns=names), formula).test(PROBE), expected())


def test_expressions_see_the_callers_names(table):
    def twice(v):
        return 2 * v

    order = ["b", "a"]
    formula = "twice(value) ~ C(group, levels=order) * time | subject"
    design = RepeatedMeasuresDesign.from_formula(formula, table)
    assert design.levels["group"] == order
    assert design.means.loc["a", 5] == pytest.approx(2 * build(table).means.loc["a", 5])
    assert pickle.loads(pickle.dumps(design)).test().statistic == design.test().statistic


@pytest.mark.parametrize(
    ("formula", "within", "terms"),
    [
        ("value ~ group + time | subject", None, ["group", "time"]),
        ("value ~ time * group | subject", None, ["time", "group", "time:group"]),
        ("value ~ group:time | subject", None, ["group:time"]),
        ("value ~ group | subject", "time", ["group", "time", "group:time"]),
        ("value ~ group | subject", None, ["group", "measurement", "group:measurement"]),
        ("value ~ 1 | subject", ["time"], ["time"]),
    ],
)
def test_the_formula_chooses_the_rows(table, formula, within, terms):
    assert list(build(table, formula, within=within).anova_table().index) == terms


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("value ~ group", "subject column"),
        ("value ~ group | subject | time", "one '|'"),
        ("value ~ group + (1 | subject)", "subject column"),
        ("value ~ (group | time) | subject", "bar"),
        ("~ group | subject", "needs a response"),
        ("value ~ Group | subject", "Did you mean 'group'"),
        ("value ~ group * | subject", "Cannot read"),
        ("my value ~ group | subject", r'Q\("'),
        ("value ~ time | group:subject", "Cannot read|nested"),
        ("value ~ time | group + subject", "nested=True"),
        ("value + time ~ group | subject", "several responses"),
        ("value ~ subject | subject", "cannot also be a factor"),
        ("np.log(value) ~ group * time | subject", "undefined"),
        ("unknown(value) ~ group | subject", "unknown"),
        ("np.mean(value) ~ group | subject", "one value per row"),
        ("value ~ C(group, levels=['a']) | subject", "lacks 'b'"),
        ("group ~ time | subject", "'a', which is not a number"),
        (None, "must be a string"),
    ],
)
def test_bad_formulas(table, formula, message):
    with pytest.raises(HDRMError, match=message):
        build(table, formula)


def put(column, value, row=5):
    def change(t):
        changed = t.astype({column: object})
        changed.loc[row, column] = value
        return changed

    return change


MISSING = {
    "absent": lambda t: t.drop(index=5),
    "nan": put("value", np.nan),
    "NA": lambda t: put("value", pd.NA)(t).astype({"value": "Float64"}),
    "None": put("value", None),
    "blank": put("value", " "),
    "no time": put("time", None),
    "no group": put("group", None),
    "all nan": lambda t: t.assign(value=t["value"].mask(t["subject"] == "s1")),
}


@pytest.mark.parametrize("change", MISSING.values(), ids=MISSING)
def test_every_kind_of_missing_value_drops_the_subject_with_one_warning(table, change):
    with warns("subjects_dropped", match="'s1'") as caught:
        design = build(change(table))
    assert [warning.filename for warning in caught] == [__file__]
    res = design.test(PROBE)
    assert_same(res, expected(without=[1]))
    assert res.diagnostics.dropped_subjects == design.dropped_subjects == ("s1",)
    assert "'s1'" in str(res.summary())
    with pytest.raises(HDRMError, match="'s1'"):
        build(change(table), missing="raise")


def test_a_level_without_values_is_like_an_absent_one(table):
    with warns("measurements_left_out", match="No subject has a value at 'time' 20"):
        design = build(table.assign(value=table["value"].mask(table["time"] == 20)))
    assert_same(design.test(), build(table[table["time"] != 20]).test())


def test_many_dropped_subjects_are_called_out():
    table = long_table((12, 12))[0]
    with warns("subjects_dropped", match="25% of the subjects"):
        build(table.drop(index=range(0, 96, 16)))


def test_a_missing_value_in_a_factor_expression_is_missing(table):
    table["age"] = np.where(table["group"] == "a", 30.0, 70.0)
    table.loc[table["subject"] == "s1", "age"] = np.nan
    with warns("subjects_dropped", match="'s1'"):
        design = build(table, "value ~ C(age > 60) * time | subject")
    assert_same(design.test(PROBE), expected(without=[1]))


FAULTS = {
    "no id": (put("subject", None), "'subject' is empty in 1 row .* 5"),
    "group changes": (put("group", "b"), "'group' changes within 1 subject .*'s1'.*'a', 'b'"),
    "replicate": (lambda t: pd.concat([t, t.iloc[[5]]]), "'s1' at time=5.*aggregate_func"),
    "replicate for a missing row": (put("time", 1), "'s1' at time=1.*aggregate_func"),
    "infinite": (put("value", -np.inf), "infinite for subjects 's1'"),
    "decimal comma": (put("value", "1,5"), "'1,5'.*decimal"),
    "text": (put("value", "n.d."), "'value' holds 'n.d.'"),
    "underscore": (put("value", "1_5"), "'1_5'"),
    "dates as values": (lambda t: t.assign(value=pd.Timestamp(0)), "real numbers"),
    "no values": (lambda t: t.assign(value=np.nan), "no values"),
    "no group labels": (lambda t: t.assign(group=np.nan), "missing label in 'group'"),
    "no rows": (lambda t: t.iloc[:0], "no values"),
    "two value columns": (lambda t: t[[*t.columns, "value"]], "2 columns named 'value'"),
    "between covariate": (
        lambda t: t.assign(group=t["subject"].str[1:].astype(float) * 1.7),
        "'group' looks like a continuous covariate",
    ),
    "within covariate": (lambda t: t.assign(time=t["time"] + t["value"]), "continuous covariate"),
    "nobody complete": (
        lambda t: t[np.arange(60) // 4 % 4 != np.arange(60) % 4],
        "No subject has all",
    ),
    "a group lost": (lambda t: t[(t["group"] == "a") | (t["time"] > 1)], "no subject in 'b'"),
    "wrong separator": (lambda t: pd.read_csv(io.StringIO(t.to_csv(sep=";"))), "separator"),
    "not a table": (lambda t: t.to_numpy(), "DataFrame"),
}


@pytest.mark.parametrize(("change", "message"), FAULTS.values(), ids=FAULTS)
def test_faults_are_named(table, change, message):
    with pytest.raises(HDRMError, match=message):
        build(change(table))


def test_empty_cells_of_a_factorial(table):
    sex = np.where(table["subject"].isin(["s0", "s1"]), "m", "f")
    with pytest.raises(HDRMError, match=r"no subject in \('b', 'm'\)"):
        build(table.assign(sex=sex), "value ~ group * sex * time | subject")
    crossed = table.assign(late=table["time"] > 5)
    with pytest.raises(HDRMError, match=r"not fully crossed.*time=1, late=True"):
        build(crossed, "value ~ group * time * late | subject")


@pytest.mark.parametrize("function", ["mean", np.median, lambda v: v.sum() / len(v)])
@pytest.mark.filterwarnings("ignore:The provided callable")
def test_replicates_are_aggregated_on_request(table, function):
    twice = pd.concat([table.assign(value=table["value"] + step) for step in (-1, 1)])
    assert_same(build(twice, aggregate_func=function).test(PROBE), expected())


def test_a_bad_aggregate_func(table):
    with pytest.raises(HDRMError, match="aggregate_func"):
        build(table, aggregate_func="nonsense")


@pytest.mark.parametrize("label", ["A", "a ", " a"])
def test_lookalike_labels_are_named(table, label):
    table.loc[table["subject"] == "s0", "group"] = label
    with warns("similar_labels", match=f"'{label}'"):
        build(table)


class TestRowOrder:
    formula = "value ~ group | subject"

    def test_interleaved_subjects_and_unrelated_columns(self, table):
        rng = np.random.default_rng(0)
        table = table.assign(
            noise=rng.normal(size=60), flag=rng.integers(2, size=60), lists=[[1]] * 60
        )
        res = build(table.sort_values("time", kind="stable"), self.formula).test(PROBE)
        assert_same(res, expected())
        assert "row order" in str(res.summary())

    def test_another_column_shows_that_the_order_differs(self, table):
        with pytest.raises(HDRMError, match="within='time'"):
            build(table.sample(frac=1, random_state=0), self.formula)

    def test_the_index_shows_that_the_order_differs(self, table):
        indexed = table.set_index(["subject", "time"])
        assert_same(build(indexed, self.formula).test(PROBE), expected())
        with pytest.raises(HDRMError, match="within='time'"):
            build(indexed.sample(frac=1, random_state=0), self.formula)

    def test_two_columns_index_the_measurements_together(self, table):
        table = table.assign(a=table["time"] > 5, b=table["time"] % 20 == 1).drop(columns="time")
        with pytest.raises(HDRMError, match="within="):
            build(table.sample(frac=1, random_state=0), self.formula)

    def test_each_subject_lacks_a_different_row(self, table):
        with pytest.raises(HDRMError, match="within='time'"):
            build(table[np.arange(60) // 4 % 4 != np.arange(60) % 4], self.formula)

    def test_unequal_row_counts(self, table):
        with pytest.raises(HDRMError, match=r"'s1' has 3.*within="):
            build(table.drop(index=5), self.formula)

    def test_nan_drops_the_subject(self, table):
        with warns("subjects_dropped", match="'s1'"):
            assert_same(build(MISSING["nan"](table), self.formula).test(PROBE), expected([1]))


class TestRestartingIds:
    @staticmethod
    def restarted(sizes):
        table = long_table(sizes)[0]
        return table.assign(subject=table.groupby(["group", "time"]).cumcount())

    @pytest.mark.parametrize(
        ("sizes", "formula", "within"),
        [
            ((7, 7), "value ~ group | subject", None),
            ((7, 8), "value ~ group | subject", None),
            ((7, 7), FORMULA, "time"),
            ((6, 20), FORMULA, None),
        ],
    )
    def test_raise(self, sizes, formula, within):
        with pytest.raises(HDRMError, match="nested=True"):
            build(self.restarted(sizes), formula, within=within)

    def test_warn_where_they_pass_for_a_within_factor(self):
        with warns("reused_ids", match="'group' is named like.*nested=.*within="):
            build(self.restarted((7, 7)))
        assert build(self.restarted((7, 7)), within=["group", "time"]).n_groups == 1

    @pytest.mark.parametrize(
        ("formula", "within"), [(FORMULA, "time"), ("value ~ group | subject", None)]
    )
    def test_nested(self, formula, within):
        design = build(self.restarted((7, 8)), formula, within=within, nested=True)
        assert_same(design.test(PROBE), design_of(draw((7, 8), 4)).test(PROBE))

    def test_nested_infers_no_roles(self):
        with pytest.raises(HDRMError, match="within="):
            build(self.restarted((7, 8)), nested=True)


def test_subset(table):
    mask = table["subject"] != "s1"
    for subset in (mask, mask.to_numpy(), mask.astype("boolean"), mask[::-1], table.index[mask]):
        assert_same(build(table, subset=subset).test(PROBE), expected([1]))
    for subset in (mask[:5], [True], "subject != 's1'", [1000]):
        with pytest.raises(HDRMError, match="subset"):
            build(table, subset=subset)


def test_a_time_varying_covariate_is_not_told_to_take_one_value(table):
    data = table.assign(dose=np.arange(len(table)) % 3)
    with pytest.raises(HDRMError, match=r"'dose' varies within.*\| subject/time'") as caught:
        build(data, covariates="dose")
    assert "transform" not in str(caught.value)


@pytest.mark.parametrize(
    ("above", "separator", "option", "value"),
    [
        ("Report,,,\n,,,\n", ",", "skiprows", 2),
        ("sep=,\n", ",", "skiprows", 1),
        ("Export\n", ",", "skiprows", 1),
        ("", ", ", "skipinitialspace", True),
    ],
)
def test_a_misread_header_names_the_option_that_reads_it(table, above, separator, option, value):
    text = above + table.to_csv(index=False).replace(",", separator)
    with pytest.raises(HDRMError, match=f"no column.*{option}="):
        build(pd.read_csv(io.StringIO(text)))
    assert_same(
        build(pd.read_csv(io.StringIO(text), **{option: value})).test(), build(table).test()
    )
