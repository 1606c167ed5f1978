"""Each message that names an option is followed here, and must lead to the right result."""

import re
from functools import partial
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hdrm import HDRMError, Hypothesis, contrasts, simulation
from hdrm import RepeatedMeasuresDesign as Design
from tests import literal
from tests.dense import Dense, wishart_traces
from tests.support import (
    averaging,
    centring,
    design_of,
    draw,
    long,
    projection,
    quiet,
    trial,
    warns,
    wide,
)

pytestmark = quiet
DATA, TRIAL = long(range(4)), trial()
WIDE, ARMS = wide(range(4))
RESTARTED = DATA.assign(id=(DATA["id"] - 1) % 10)
VOXELS, ODD = np.random.default_rng(0).normal(size=(14, 70, 80)), np.arange(14) % 2
CUBE = Design(VOXELS, ODD, within=["a", "b"])
GENERAL = np.eye(1, 8) - np.eye(1, 8, 5)
ONE_DIFFERS = np.eye(8, 3) * [1, 0, 0]
UNSPACED = draw([7, 7], 3)
PARALLEL = centring(2), centring(4)


# What is called, first without and then with the remedy. Each returns the numbers to compare.


def from_long(data=DATA, formula="y ~ g * t | id", **options):
    return Design.from_formula(formula, data, **options).test("interaction").pvalue


def from_groups(sizes, hypothesis="interaction", **options):
    return design_of(draw(sizes, 4)).test(hypothesis, **options).pvalue


def trend(design, **options):
    return design.test(Hypothesis(centring(2), contrasts.polynomial(**options))).pvalue


def radius(sizes, **options):
    return design_of(draw(sizes, 4)).test("flat", **options).conf_region().radius


def weekly(**options):
    formula = "observed ~ arm * week | id"
    design = Design.from_formula(formula, TRIAL, missing="keep", covariates="age")
    return design.test("arm", **options).pvalue


def pairs(**options):
    return design_of(draw([7, 9], 4)).pairwise("measurement", **options)["pvalue"]


def first_profile(**options):
    return CUBE.plot_profiles(**options).axes[0].lines[0].get_ydata()


def located(design, hypothesis, **options):
    return design.locate(hypothesis, n_resamples=99, **options).table["pvalue"]


# The same numbers, reached without the remedy.


def from_wide(values=WIDE, **options):
    return Design(values, ARMS, **options).test("interaction").pvalue


def from_wide_trial(response, hypothesis):
    values, people = TRIAL.pivot(index="id", columns="week")[response], TRIAL.groupby("id").first()
    design = Design(values, people["arm"], missing="keep", covariates=people["age"])
    return design.test(hypothesis).pvalue


def cells(mask):
    """Where the rows of DATA that `mask` picks lie in WIDE."""
    return DATA.assign(y=mask).pivot(index="id", columns="t", values="y").to_numpy()


def by_welch(sizes, cov_equal=False):
    return Dense(draw(sizes, 4), *PARALLEL, cov_equal).welch()[-1]


def by_pearson(sizes, traces_of, **options):
    groups = draw(sizes, 4)
    q = literal.q_statistic(groups, np.kron(*PARALLEL))
    return literal.pearson(q, traces_of(groups, *PARALLEL, **options))[-1]


def by_differences(groups, t):
    traces = [*literal.lower_traces(groups, t), literal.third_trace(groups, t)]
    return literal.pearson(literal.q_statistic(groups, t), traces)[-1]


def by_slopes(groups):
    slopes = [np.polyfit(range(x.shape[1]), x.T, 1)[0][:, None] for x in groups]
    return design_of(slopes).test("whole").pvalue


def welch_radius(sizes):
    groups, matrices = draw(sizes, 4), (np.eye(len(sizes)), centring(4))
    dense, t1 = Dense(groups, *matrices), 0
    _, df_num, df_denom, _ = dense.welch()
    for x in groups:
        t1 += np.trace(centring(4) @ np.cov(x.T)) * sum(sizes) / len(x)
    # F - 1 is proportional to Q - t1, and the edge of the region is where F is critical.
    bound = t1 + dense.q_per_unit_of_f * (stats.f.isf(0.05, df_num, df_denom) - 1)
    return np.sqrt(bound / sum(sizes))


def wishart_radius(n):
    t1, t2, t3 = wishart_traces(draw([n], 4), np.eye(1), centring(4))
    f = max(1, t2**3 / t3**2)
    return np.sqrt((t1 + np.sqrt(t2 / f) * (stats.chi2.isf(0.05, f) - f)) / n)


def welch_pairs():
    rows = [first - second for first, second in combinations(np.eye(4), 2)]
    return [Dense(draw([7, 9], 4), averaging(2), projection(row)).welch()[-1] for row in rows]


WELCH, WISHART = {"method": "welch", "estimator": None}, {"estimator": "wishart"}
KEEP = {"missing": "keep"}
DIAGONAL = DATA["id"] % 4 == DATA["t"]
CONTROLS_DIAGONAL = DIAGONAL & (DATA["g"] == "ctl")
# A call that fails, the words of its advice, the arguments that follow it, and the right result.
CASES = [
    *(
        (partial(from_groups, [3, 9], **chosen), "method='welch'", WELCH, lambda: by_welch([3, 9]))
        for chosen in (
            {"method": "pearson"},
            {"method": "signflip"},
            {"estimator": "wishart"},
            {"estimator": "subsampling"},
        )
    ),
    (
        partial(from_groups, [4, 9], method="pearson"),
        "estimator='wishart'",
        WISHART,
        lambda: by_pearson([4, 9], wishart_traces),
    ),
    (
        partial(from_groups, [4, 5], cov_equal=True, method="pearson"),
        "estimator='wishart'",
        WISHART,
        lambda: by_pearson([4, 5], wishart_traces, cov_equal=True),
    ),
    (
        partial(from_groups, [3, 3], cov_equal=True, method="pearson"),
        "method='welch'",
        WELCH,
        lambda: by_welch([3, 3], cov_equal=True),
    ),
    (
        partial(from_groups, [6, 7], estimator="pooled"),
        "cov_equal=True",
        {"cov_equal": True},
        lambda: by_pearson([6, 7], literal.pooled),
    ),
    (
        partial(from_groups, [6, 7], estimator="null"),
        "'difference'",
        {"estimator": "difference"},
        lambda: by_differences(draw([6, 7], 4), np.kron(*PARALLEL)),
    ),
    (
        partial(from_groups, [7, 9], method="welch", estimator="wishart"),
        "method='pearson'",
        {"method": "pearson"},
        lambda: by_pearson([7, 9], wishart_traces),
    ),
    (
        lambda **options: Design(ONE_DIFFERS).test(**options).pvalue,
        "method='welch'",
        WELCH,
        lambda: stats.ttest_1samp(ONE_DIFFERS[:, 0], 0).pvalue,
    ),
    (
        partial(from_groups, [6, 7], Hypothesis.from_matrix(GENERAL), cov_equal=True),
        "cov_equal=False",
        {"cov_equal": False},
        lambda: by_differences(draw([6, 7], 4), projection(GENERAL)),
    ),
    (
        partial(weekly, cov_equal=True),
        "cov_equal=False",
        {"cov_equal": False},
        lambda: from_wide_trial("observed", "whole"),
    ),
    (
        partial(weekly, method="pearson"),
        "method='welch'",
        WELCH,
        lambda: from_wide_trial("observed", "whole"),
    ),
    (
        partial(radius, [7, 9], method="signflip"),
        "method='welch'",
        WELCH,
        lambda: welch_radius([7, 9]),
    ),
    (partial(radius, [3]), "method='welch'", WELCH, lambda: welch_radius([3])),
    (partial(radius, [5]), "estimator='wishart'", WISHART, lambda: wishart_radius(5)),
    (partial(pairs, compare="shape"), "compare='level'", {"compare": "level"}, welch_pairs),
    (
        partial(trend, CUBE),
        "factor=",
        {"factor": "a"},
        lambda: by_slopes([VOXELS[::2].mean(axis=2), VOXELS[1::2].mean(axis=2)]),
    ),
    (
        partial(
            trend,
            Design.from_groups(
                {k: pd.DataFrame(x, columns=list("xyz")) for k, x in enumerate(UNSPACED)}
            ),
        ),
        "spacing='equal'",
        {"spacing": "equal"},
        lambda: by_slopes(UNSPACED),
    ),
    (first_profile, "by=[]", {"by": []}, lambda: VOXELS[::2].mean(axis=(0, 1))),
    (
        partial(located, CUBE, hypothesis="group:a:b"),
        "over=",
        {"hypothesis": "group", "over": "a"},
        lambda: stats.ttest_ind(VOXELS[::2].mean(2), VOXELS[1::2].mean(2), equal_var=False).pvalue,
    ),
    (
        partial(located, Design(VOXELS[:, 0]), "zero", resampling="permutation"),
        "resampling='signs'",
        {"resampling": "signs"},
        lambda: stats.ttest_1samp(VOXELS[:, 0], 0).pvalue,
    ),
    (
        partial(located, Design(VOXELS[:, 1]), "zero", resampling="permutation"),
        "resampling='bootstrap'",
        {"resampling": "bootstrap"},
        lambda: stats.ttest_1samp(VOXELS[:, 1], 0).pvalue,
    ),
    (partial(from_long, RESTARTED, within="t"), "nested=True", {"nested": True}, from_wide),
    (
        partial(
            from_long,
            pd.concat([DATA.assign(y=DATA["y"] + e) for e in (DIAGONAL * 1, DIAGONAL * -1)]),
        ),
        "aggregate_func='mean'",
        {"aggregate_func": "mean"},
        from_wide,
    ),
    (
        partial(from_long, DATA.sample(frac=1, random_state=0), "y ~ g | id"),
        "within='t'",
        {"within": "t"},
        from_wide,
    ),
    (
        partial(from_long, DATA, "y ~ g | id", aggregate_func="mean"),
        "within=",
        {"within": "t"},
        from_wide,
    ),
    (
        partial(from_long, DATA[~DIAGONAL]),
        "missing='keep'",
        KEEP,
        lambda: from_wide(WIDE.mask(cells(DIAGONAL)), **KEEP),
    ),
    (
        partial(from_long, DATA[~CONTROLS_DIAGONAL]),
        "missing='keep'",
        KEEP,
        lambda: from_wide(WIDE.mask(cells(CONTROLS_DIAGONAL)), **KEEP),
    ),
    (
        partial(from_long, DATA.drop(0), missing="raise"),
        "missing='drop'",
        {"missing": "drop"},
        lambda: from_wide(WIDE.drop(1)),
    ),
    (
        partial(from_long, DATA.drop(0), missing="raise"),
        "missing='keep'",
        KEEP,
        lambda: from_wide(WIDE.mask(cells(DATA.index == 0)), **KEEP),
    ),
    (
        partial(from_long, DATA.drop(79), missing="raise"),
        "missing='mar'",
        {"missing": "mar"},
        lambda: from_wide(WIDE.mask(cells(DATA.index == 79)), missing="mar"),
    ),
    (
        partial(from_long, DATA.drop(range(60, 70))),
        "Either leaves out any measurement that too few subjects have",
        {"missing": "keep"},
        lambda: from_wide(WIDE[[0, 1, 2]]),
    ),
    (
        partial(from_long, TRIAL, formula="full ~ (arm + C(age)) * week | id"),
        "write age as plain numbers",
        {"formula": "full ~ (arm + age) * week | id"},
        lambda: from_wide_trial("full", "interaction"),
    ),
]


def follow(call, advice, remedy):
    with pytest.raises(HDRMError, match=re.escape(advice)):
        call()
    return call(**remedy)


@pytest.mark.parametrize(
    ("call", "advice", "remedy", "expected"), CASES, ids=[case[1] for case in CASES]
)
def test_the_advice_works(call, advice, remedy, expected):
    np.testing.assert_allclose(follow(call, advice, remedy), expected())


@pytest.mark.parametrize("missing", ["drop", "keep"])
def test_subjects_with_their_own_times_can_be_binned_as_advised(missing):
    data = DATA.assign(t=DATA["t"] + np.random.default_rng(0).uniform(-0.7, 0.7, len(DATA)))
    quarters = (data["t"].rank() - 1) // 20
    binned = data.assign(t=quarters).pivot_table("y", "id", "t")
    with pytest.raises(HDRMError) as caught:
        from_long(data, missing=missing)
    exec(re.search(r"data\['t'\] = .*?\)", str(caught.value))[0], {"data": data, "pd": pd})
    design = Design.from_formula("y ~ g * t | id", data, aggregate_func="mean", missing="keep")
    expected = Design(binned, ARMS, missing="keep")
    np.testing.assert_allclose(design.means, expected.means)
    # The trend is over the middles of the bins.
    edges = data["t"].cat.categories
    spaced = trend(expected, spacing=(edges.left + edges.right).to_numpy() / 2)
    assert trend(design) == pytest.approx(spaced)


def test_what_does_not_fit_names_something_that_does(monkeypatch):
    rng = np.random.default_rng(0)
    tall, incomplete = Design(rng.normal(size=(5000, 5))), rng.normal(size=(20, 50_000))
    groups, h = draw([7, 9], 1200), rng.normal(size=(1200, 1200))
    incomplete[0, 0] = np.nan
    cases = [
        (
            lambda method="signflip": tall.test(method=method).pvalue,
            "method='welch'",
            {"method": "welch"},
            tall.test(method="welch").pvalue,
        ),
        (
            lambda missing="keep": Design(incomplete, missing=missing).means.iloc[0],
            "missing='drop'",
            {"missing": "drop"},
            incomplete[1:].mean(axis=0),
        ),
        (
            partial(located, Design(incomplete[1:]), "zero", correction="tfce"),
            "correction='max'",
            {"correction": "max"},
            stats.ttest_1samp(incomplete[1:], 0).pvalue,
        ),
        (
            partial(located, Design(incomplete[1:]), "zero", correction="cluster"),
            "correction='fdr'",
            {"correction": "fdr"},
            stats.ttest_1samp(incomplete[1:], 0).pvalue,
        ),
        (
            lambda **options: design_of(groups).test(Hypothesis("group", h, **options)).pvalue,
            "project=False",
            {"project": False},
            design_of([x @ h.T for x in groups]).test("identical").pvalue,
        ),
    ]
    monkeypatch.setenv("HDRM_MEMORY_LIMIT", "2e7")
    for call, advice, remedy, expected in cases:
        np.testing.assert_allclose(follow(call, advice, remedy), expected)


def test_a_bound_is_had_from_the_correction_that_its_error_names():
    design = Design(*wide(range(4), effect=10))

    def bound(**options):
        return design.locate("g", n_resamples=99, rng=1, **options).true_discoveries()

    assert follow(bound, "correction='tdp'", {"correction": "tdp"}) == 4


def test_no_advice_names_an_option_that_is_set_or_cannot_help():
    with pytest.raises(HDRMError) as caught:
        from_long(pd.concat([RESTARTED, RESTARTED]), within="t", nested=True)
    assert "nested=" not in str(caught.value)
    with pytest.raises(HDRMError) as caught:
        simulation.Scenario.from_pilot(design_of(draw([3, 9], 4)))
    assert "welch" not in str(caught.value)


def test_every_option_value_that_a_message_names_is_followed_above():
    source = "".join(
        path.read_text("utf-8") for path in Path(__file__).parents[1].glob("hdrm/**/*.py")
    )
    # Docstrings and code use double quotes, so single ones mark a message.
    named = set(
        re.findall(
            r"\b(?:method|estimator|missing|correction|resampling|compare|spacing|aggregate_func)='\w+'",
            source,
        )
    )
    followed = {case[1] for case in CASES} | {
        f"correction={name!r}" for name in ("max", "fdr", "tdp")
    }
    # These are named as the cause of an error only.
    causes = {"method='signflip'", "method='wald'", "compare='shape'", "resampling='permutation'"}
    assert named - followed == causes


def test_copies_of_huge_values_are_found_without_overflow():
    x = 1e150 * np.random.default_rng(0).normal(size=(12, 20))
    x[5] = x[2]
    with warns("duplicate_subjects") as caught:
        Design(x)
    assert len(caught) == 1


def test_the_advice_on_a_random_slope_leaves_numbered_groups_categorical():
    data = pd.DataFrame({"id": np.arange(24).repeat(4), "time": np.tile([0, 2, 4, 8], 24)})
    data = data.assign(diet=data["id"] % 4 + 1, y=np.random.default_rng(0).normal(size=96))
    with pytest.raises(HDRMError, match=r"linear effect of 'time', .* with covariates='time'\."):
        Design.from_formula("y ~ time * diet + (time | id)", data)
