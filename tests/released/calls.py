"""The released interface, called with each kind of argument that it took.

This file uses public names only, so that `record` can run it under any release.
"""

import datetime
import decimal
from collections import OrderedDict
from fractions import Fraction
from functools import partial
from types import MappingProxyType

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import xarray as xr
from scipy import sparse

from hdrm import Hypothesis, contrasts, estimators, simulation
from hdrm import RepeatedMeasuresDesign as Design

# The legacy generator's stream is frozen, so the data is the same under every NumPy.
RANDOM = np.random.RandomState(0)
N, TIMES = 16, [0, 1, 2, 4]
IDS = pd.Index([f"s{i:02d}" for i in range(N)], name="id")
CODES = np.arange(N) % 2
LABELS = np.array(["a", "b"])[CODES]
X = (4 * RANDOM.normal(size=(N, 4)) + np.outer(CODES, [0, 3, 6, 6]) + 30).round()
AGE, SITE = RANDOM.normal(50, 10, N).round(1), np.array(list("xxyyzz") * 3)[:N]
WIDE = pd.DataFrame(X, IDS, pd.Index(TIMES, name="t"))
PEOPLE = pd.DataFrame({"g": LABELS, "age": AGE, "site": SITE, "old": AGE > 50}, IDS)
LONG = WIDE.stack().rename("y").reset_index().join(PEOPLE, on="id")
H = np.array([[1.0, -1, 0, 0, 0, 0, 0, 0], [0, 0, 1, 0, 0, 0, 0, -1]])
ROWS = np.array([[1.0, -1, 0, 0], [0, 1, 2, -3]])
CHAIN = np.eye(4, k=1)
SIGMA = 0.5 ** np.abs(np.subtract.outer(range(4), range(4)))
SPARSE = {
    f"{layout}_{kind}": getattr(sparse, f"{layout}_{kind}")
    for layout in ("bsr", "coo", "csc", "csr", "dia", "dok", "lil")
    for kind in ("array", "matrix")
}
MATRICES = SPARSE | {
    "ndarray": np.array,
    "list": np.ndarray.tolist,
    "tuples": lambda m: tuple(map(tuple, m)),
    "list of arrays": list,
    "np.matrix": np.asmatrix,
    "float32": np.float32,
    "masked": np.ma.array,
    "frame": pd.DataFrame,
    "xarray": xr.DataArray,
    "polars": pl.DataFrame,
    "objects": lambda m: m.astype(object),
    "fractions": lambda m: [[Fraction(x) for x in row] for row in m],
}
VECTORS = {
    "ndarray": np.array,
    "list": list,
    "tuple": tuple,
    "series": pd.Series,
    "index": pd.Index,
    "array": pd.array,
    "polars": lambda values: pl.Series(list(values)),
    "arrow": pa.array,
    "xarray": lambda values: xr.DataArray(np.array(values)),
}
CALLS = {}


def of_test(res):
    return [res.statistic, res.f_hat, res.pvalue]


def of_table(table):
    # This column came after the releases that are recorded.
    table = table.drop(columns="cohens_d", errors="ignore")
    return table.drop(columns="pvalue_adj", errors="ignore").to_numpy(float).ravel().tolist()


def probed(design):
    """A hypothesis that changes with the order of the groups, of the levels and of the subjects."""
    return of_test(design.test(Hypothesis([1, -2], ROWS)))


def adjusted(design):
    """With covariates, the test of both `ROWS` has been corrected, and those of each one stay."""
    tests = [of_test(design.test(Hypothesis([1, -2], row))) for row in ROWS]
    return {"numbers": probed(design), "single contrasts": tests}


def design():
    return Design(WIDE, PEOPLE["g"])


def each(argument, call, kinds):
    for kind, value in kinds.items():
        CALLS[f"{argument}: {kind}"] = partial(call, value)


def each_box(argument, call, boxes, value):
    each(argument, lambda box: call(box(value)), boxes)


def from_long(data=LONG, formula="y ~ g * t | id", **options):
    return probed(Design.from_formula(formula, data, **options))


def contrast(recipe, labels=TIMES):
    built = Design(X, LABELS, within={"t": labels})
    return of_test(built.test(Hypothesis("group", recipe), rng=1))


def drawn(sizes=(6, 7), within=4, **options):
    """The random stream may change with NumPy, so a study is compared with a plain one."""
    study = simulation.Scenario(sizes, within, **options).sample(1)
    plain = simulation.Scenario([6, 7], 4).sample(1).ravel()
    return [*study.shape, float(np.allclose(study.ravel(), plain))]


def shift(**options):
    studies = (simulation.Scenario([6, 7], 4, **own).sample(1) for own in (options, {}))
    return np.subtract(*studies)[[0, -1]].round(9).ravel().tolist()


def mixing(covariance):
    """With innovations that are the identity, a study shows the root of its covariance."""
    scenario = simulation.Scenario(
        [4, 4], 4, covariance=covariance, errors=lambda rng, shape: np.eye(*shape)
    )
    return scenario.sample(1).ravel().tolist()


def located(adjacency=None, over=None, hypothesis="g"):
    loc = design().locate(hypothesis, over, correction="cluster", adjacency=adjacency, rng=1)
    return of_table(loc.table[["statistic", "score"]])


each_box(
    "endog",
    lambda endog: probed(Design(endog, LABELS)),
    {name: box for name, box in MATRICES.items() if name not in SPARSE}
    | {
        "integers": lambda x: x.astype(np.int16),
        "fortran": np.asfortranarray,
        "big-endian": lambda x: x.astype(">f8"),
        "text": lambda x: x.astype(str),
        "three axes": lambda x: x.reshape(N, 2, 2),
        "dask": lambda x: da.from_array(x, (5, 3)),
        "nullable": lambda x: pd.DataFrame(x).convert_dtypes(),
        "decimals": lambda x: pd.DataFrame(x).map(decimal.Decimal),
        "crossed columns": lambda x: pd.DataFrame(
            x, columns=pd.MultiIndex.from_product([["l", "r"], [1, 2]])
        ),
        "arrow": lambda x: pa.table({str(t): x[:, t] for t in range(4)}),
        "series per subject": lambda x: [pd.Series(row) for row in x],
        "dict per subject": lambda x: [dict(zip("wxyz", row, strict=True)) for row in x],
        "frame per subject": lambda x: [pd.DataFrame(row.reshape(2, 2)) for row in x],
    },
    X,
)
each_box("groups", lambda groups: probed(Design(X, groups)), VECTORS, LABELS.tolist())
each(
    "groups",
    lambda groups: probed(Design(WIDE, groups)),
    {
        "integers": CODES,
        "floats": CODES / 2,
        "bools": CODES == 1,
        "bytes": LABELS.astype("S"),
        "dates": pd.to_datetime(CODES, unit="D"),
        "pairs": list(zip(LABELS, CODES, strict=True)),
        "categorical": pd.Categorical(LABELS, ["b", "a", "unused"]),
        "polars categorical": pl.Series(LABELS, dtype=pl.Categorical),
        "polars enum": pl.Series(LABELS, dtype=pl.Enum(["b", "a"])),
        "column": LABELS[:, None],
        "labelled": PEOPLE["g"][::-1],
        "longer": pd.concat([PEOPLE["g"], pd.Series({"other": "c"})]),
        "numbered": pd.Series(LABELS),
        "frame": PEOPLE[["g"]],
        "multiindex": pd.MultiIndex.from_frame(PEOPLE[["g"]]),
        "dict of columns": {"g": LABELS},
        "dict with a constant": {"g": LABELS, "study": 1},
        "dict by subject": PEOPLE["g"].to_dict(),
    },
)
each(
    "within",
    lambda within: probed(Design(X, LABELS, within=within)),
    {"name": "t", "list": ["t"], "tuple": ("t",), "no labels": {"t": None}}
    | {"range": {"t": range(4)}, "proxy": MappingProxyType({"t": TIMES})}
    | {f"labels in {name}": {"t": box(TIMES)} for name, box in VECTORS.items()},
)
each(
    "from_groups",
    lambda box: probed(Design.from_groups(box(X[CODES == 0], X[CODES == 1]))),
    {
        "arrays": lambda a, b: {"a": a, "b": b},
        "numbers as keys": lambda a, b: {1: a, 0: b},
        "pairs as keys": lambda a, b: {("a", 1): a, ("b", 1): b},
        "ordered dict": lambda a, b: OrderedDict(a=a.tolist(), b=b.tolist()),
        "frames": lambda a, b: {"a": pd.DataFrame(a), "b": pd.DataFrame(b)},
        "array and frame": lambda a, b: {"a": a, "b": pd.DataFrame(b, columns=list("wxyz"))},
        "frame and array": lambda a, b: {"a": pd.DataFrame(a, columns=list("wxyz")), "b": b},
        "dask": lambda a, b: {"a": da.from_array(a), "b": da.from_array(b)},
        "xarray": lambda a, b: {"a": xr.DataArray(a), "b": xr.DataArray(b)},
    },
)
each(
    "data",
    from_long,
    {
        "frame": LONG,
        "indexed": LONG.set_index(["id", "t"]),
        "categories": LONG.astype({"g": "category", "t": "category", "id": "category"}),
        "nullable": LONG.convert_dtypes(),
        "text": LONG.astype(str),
        "dict": LONG.to_dict("list"),
        "records": LONG.to_records(index=False),
        "polars": pl.DataFrame(LONG.to_dict("list")),
        "lazy polars": pl.LazyFrame(LONG.to_dict("list")),
        "arrow": pa.table(LONG.to_dict("list")),
        "xarray": LONG.set_index(["id", "t"]).to_xarray(),
    },
)
KEPT = LONG["id"] != "s03"
each_box("subset", lambda subset: from_long(subset=subset), VECTORS, KEPT.tolist())
each(
    "subset",
    lambda subset: from_long(subset=subset),
    {"labels": LONG.index[KEPT], "reversed": KEPT[::-1], "nullable": KEPT.astype("boolean")},
)
each(
    "formula within",
    lambda within: from_long(formula="y ~ g | id", within=within),
    {"name": "t", "list": ["t"], "tuple": ("t",), "set": {"t"}, "wrapped": "C(t)"},
)
each(
    "aggregate_func",
    lambda how: from_long(pd.concat([LONG, LONG.assign(y=LONG["y"] ** 2)]), aggregate_func=how),
    {"name": "max", "numpy": np.median, "function": lambda values: values.iloc[0]},
)

each_box("H", lambda h: of_test(design().test(Hypothesis.from_matrix(h))), MATRICES, H)
each_box("sub", lambda rows: of_test(design().test(Hypothesis("g", rows))), MATRICES, ROWS)
each_box("whole", lambda rows: of_test(design().test(Hypothesis(rows))), MATRICES, ROWS[:1, :2])
each_box("whole row", lambda row: of_test(design().test(Hypothesis(row))), VECTORS, [1, -2])
each_box(
    "unprojected",
    lambda h: of_test(design().test(Hypothesis.from_matrix(h, project=np.False_))),
    MATRICES,
    H,
)
each(
    "value",
    lambda value: of_test(design().test(Hypothesis.from_matrix(H, value))),
    {"int": 2, "numpy": np.float32(2), "column": np.array([[1], [2]])}
    | {name: box([1, 2]) for name, box in VECTORS.items()},
)
each_box(
    "intervals",
    lambda h: of_table(design().test(Hypothesis()).conf_region().intervals(h)),
    MATRICES,
    H,
)
each_box(
    "contains",
    lambda means: [design().test("identical").conf_region().contains(means)],
    MATRICES,
    np.array([[0.0, 0, 0, 0], [0, 3, 6, 6]]),
)
each(
    "by",
    lambda by: of_test(design().test("g", by=by)),
    {"name": "t", "list": ["t"], "tuple": ("t",), "index": pd.Index(["t"]), "wrapped": "C(t)"},
)
each(
    "estimator",
    lambda estimator: of_test(design().test("interaction", estimator=estimator)),
    {"name": "wishart", "instance": estimators.DifferenceEstimator()},
)
each(
    "rng",
    lambda rng: [Design(X[:8] - 30).test(method="signflip", rng=rng).pvalue],
    {"none": None, "int": 1, "numpy": np.int8(1), "list": [1, 2], "bits": np.random.PCG64(1)}
    | {"generator": np.random.default_rng(1), "sequence": np.random.SeedSequence(1)},
)
each(
    "n_resamples",
    lambda n: [Design(X[:8] - 30).test(method="signflip", n_resamples=n).pvalue],
    {"int": 999, "float": 1e4, "numpy": np.int32(999), "all there are": 10**30},
)
each(
    "table",
    lambda call: of_table(call(design())[["statistic", "pvalue"]]),
    {
        "anova": lambda d: d.anova_table(True, effect_size=True),
        "pairwise": lambda d: d.pairwise("t", by=["g"], method="pearson", p_adjust=None),
        "simple effects": lambda d: d.simple_effects("g", by="t", method="pearson"),
    },
)
each("welch table", lambda by: of_table(design().pairwise("t", by=by)), {"all": None, "by": "g"})

each_box("spacing", lambda at: contrast(contrasts.polynomial(spacing=at)), VECTORS, [0, 1, 3, 9])
each(
    "spacing",
    lambda at: contrast(contrasts.polynomial(spacing=at)),
    {"equal": "equal", "range": range(4), "dates": pd.to_datetime([0, 1, 3, 9], unit="D")}
    | {"dict": {4: 9, 2: 3, 1: 1, 0: 0, 7: 11}, "text": ["0", "1", "3", "9"]},
)
each(
    "degree",
    lambda degree: contrast(contrasts.polynomial(degree)),
    {"int": 2, "float": 2.0, "list": [1, 2], "range": range(1, 3), "ndarray": np.array([1, 2])},
)
DAYS = pd.to_datetime(["2024-01-19", "2024-02-02", "2024-03-01", "2024-03-04"])
LEVELS_AND_ENDS = {
    "numbers": (TIMES, 0.5, np.int64(2)),
    "numbers as text": (TIMES, "1", "2"),
    "stamps": (DAYS, DAYS[1], datetime.datetime(2024, 3, 2)),
    "stamps by text": (DAYS, "2024-02", "March 1, 2024"),
    "stamps by numpy": (DAYS, np.datetime64("2024-02-01"), None),
    "zoned stamps": (DAYS.tz_localize("Asia/Tokyo"), "2024-02-02", "2024-03-01"),
    "dates": (DAYS.date, datetime.date(2024, 2, 2), datetime.date(2024, 3, 1)),
    "periods": (DAYS.to_period("D"), "2024-02", pd.Period("2024-03-01")),
    "dates as text": (DAYS.strftime("%Y-%m-%d"), "2024-02", DAYS[2]),
    "month first": (DAYS.strftime("%m/%d/%Y"), "02/01/2024", "03/02/2024"),
    "month names": (DAYS.strftime("%b %d, %Y"), "Feb 1, 2024", "2024-03-02"),
    "with offsets": (DAYS.strftime("%Y-%m-%dT08:00:00+01:00"), "2024-02-02", "2024-03-01"),
    "compact dates": (DAYS.strftime("%Y%m%d").astype(int), 20240201, 20240302),
    "durations": (pd.to_timedelta(TIMES, "h"), "30min", datetime.timedelta(hours=2)),
    "durations as text": (pd.to_timedelta(TIMES, "h").astype(str), "0 days 00:30:00", None),
    "amounts": (["15min", "1h", "2h", "1d"], "30min", "3h"),
    "minutes and seconds": (["30s", "1m30s", "2m", "4m15s"], "1m", "3m"),
    "clock": (["8:00", "9:30", "13:00", "17:00"], "9:00", datetime.time(14)),
    "months": (["Jan", "Feb", "Apr", "Jul"], "February", "May"),
    "intervals": (pd.IntervalIndex.from_breaks([0, 1, 2, 4, 8]), 1, 3.5),
    "words": (["pre", "mid", "post", "late"], "mid", "post"),
}
each("window", lambda own: contrast(contrasts.window(*own[1:]), own[0]), LEVELS_AND_ENDS)
each("trend", lambda own: contrast(contrasts.polynomial(1), own[0]), LEVELS_AND_ENDS)

each_box(
    "covariates", lambda age: adjusted(Design(X, LABELS, covariates=age)), VECTORS, AGE.tolist()
)
each(
    "covariates",
    lambda covariates: adjusted(Design(WIDE, PEOPLE["g"], covariates=covariates)),
    {
        "frame": PEOPLE[["age", "site", "old"]][::-1],
        "dict of columns": PEOPLE[["age", "site"]].to_dict("series"),
        "dict of dicts": PEOPLE[["age", "site"]].to_dict(),
        "dict by subject": PEOPLE["age"].to_dict(),
        "objects": PEOPLE[["age", "site", "old"]].to_numpy(),
        "rows": list(zip(AGE, SITE, strict=True)),
        "text": SITE,
        "measurements as text": AGE.astype(str),
        "decimals": [decimal.Decimal(str(age)) for age in AGE],
        "categorical": pd.Categorical(SITE, ["z", "y", "x"], ordered=True),
        "dates as categories": [datetime.date(2024, 1, ord(site) - 100) for site in SITE],
        "nullable": PEOPLE[["age", "site", "old"]].convert_dtypes(),
        "polars": pl.DataFrame({"age": AGE, "site": pl.Series(SITE, dtype=pl.Categorical)}),
    },
)
each(
    "formula covariates",
    lambda terms: adjusted(Design.from_formula("y ~ g * t | id", LONG, covariates=terms)),
    {"list": ["age", "site"], "tuple": ("age",)}
    | {
        terms: terms
        for terms in (
            "np.log(age) + C(site, Sum)",
            "C(site, Treatment('y')) + old",
            "bs(age, df=3)",
            "center(age):old",
            "I(age > 50) + Q('site')",
            "I(site == 'x')",
            "site.map({'x': 1, 'y': 2, 'z': 5}).astype(float)",
            "pd.qcut(age, 3)",
            "age.rank(method='first')",
        )
    },
)
BY_GROUP = {label: WIDE[label == LABELS] for label in "ab"}
NUMBERED = {label: pd.DataFrame(X)[label == LABELS] for label in "ab"}
each(
    "from_groups covariates",
    lambda own: adjusted(Design.from_groups(own[0], covariates=own[1])),
    {
        "dict": (BY_GROUP, {label: AGE[label == LABELS] for label in "ba"}),
        "one frame each": (BY_GROUP, dict.fromkeys("ab", PEOPLE[["age", "site"]])),
        "one frame": (BY_GROUP, PEOPLE[["age", "site"]][::-1]),
        "one series of text": (BY_GROUP, PEOPLE["site"]),
        "one numbered frame": (NUMBERED, pd.DataFrame({"age": AGE})),
        "coordinates": (
            {
                label: xr.DataArray(frame).assign_coords(age=("id", AGE[label == LABELS])).T
                for label, frame in BY_GROUP.items()
            },
            ["age"],
        ),
    },
)
each_box("adjacency", lambda matrix: located({"t": matrix}), MATRICES, CHAIN)
each(
    "adjacency",
    located,
    {"bare": CHAIN, "bools": {"t": CHAIN > 0}, "with names": (sparse.csr_array(CHAIN), TIMES)},
)
each("over", lambda over: located(over=over), {"name": "t", "list": ["t"], "tuple": ("t",)})

each_box("group_sizes", drawn, VECTORS, [6, 7])
each(
    "group_sizes",
    drawn,
    {"dict": {"a": 6, "b": 7}, "int": 13, "floats": [6.0, 7.0]}
    | {"crossed": pd.Series([6, 7], pd.MultiIndex.from_product([["a"], [1, 2]]))},
)
each(
    "n_measurements",
    lambda within: drawn(within=within),
    {"numpy": np.int64(4), "sizes": {"a": 2, "b": 2}, "range": {"t": range(4)}}
    | {name: {"t": box(TIMES)} for name, box in VECTORS.items()},
)
each_box("means", lambda means: shift(means=means), MATRICES, ROWS)
each_box("means by measurement", lambda means: shift(means=means), VECTORS, [1, 2, 3, 5])
each_box("scales", lambda scales: drawn(scales=scales), VECTORS, [1, 1])
each_box("covariance", mixing, MATRICES, SIGMA)
each(
    "covariance",
    mixing,
    {
        "structure": simulation.autoregressive(0.5),
        "list": [SIGMA, None],
        "dict": {1: SIGMA, 0: None},
    },
)
