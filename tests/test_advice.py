"""Each message that names an option is followed here, and the option must then work."""

import re
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hdrm import HDRMError, Hypothesis, contrasts, simulation
from hdrm import RepeatedMeasuresDesign as Design
from tests.support import design_of, draw, long, quiet, trial

pytestmark = quiet
DATA, TRIAL = long(range(4)), trial()
RESTARTED = DATA.assign(id=(DATA["id"] - 1) % 10)
CUBE = Design(
    np.random.default_rng(0).normal(size=(14, 70, 80)), np.arange(14) % 2, within=["a", "b"]
)
GENERAL = Hypothesis.from_matrix(np.eye(1, 8) - np.eye(1, 8, 5))
ONE_DIFFERS = Design(np.eye(8, 3) * [1, 0, 0])


def table(data=DATA, formula="y ~ g * t | id", **options):
    return Design.from_formula(formula, data, **options).test()


def groups(*sizes):
    return partial(design_of(draw(sizes, 4)).test, "interaction")


def contrast(make, design, **options):
    return design.test(Hypothesis("group", make(**options)))


def region(sizes, **options):
    return design_of(draw(sizes, 4)).test("flat", **options).conf_region()


def weekly(test, **options):
    return Design.from_formula(
        "observed ~ arm * week | id", TRIAL, missing="keep", covariates="age"
    ).test(test, **options)


WELCH = {"method": "welch", "estimator": None}
# A call that fails, the words of its advice, and the arguments that follow that advice.
CASES = [
    *(
        (partial(groups(3, 9), **chosen), "method='welch'", WELCH)
        for chosen in (
            {"method": "pearson"},
            {"method": "signflip"},
            {"estimator": "wishart"},
            {"estimator": "subsampling"},
        )
    ),
    (partial(groups(4, 9), method="pearson"), "estimator='wishart'", {"estimator": "wishart"}),
    (
        partial(groups(4, 5), cov_equal=True, method="pearson"),
        "estimator='wishart'",
        {"estimator": "wishart"},
    ),
    (partial(groups(3, 3), cov_equal=True, method="pearson"), "method='welch'", WELCH),
    (partial(groups(7, 9), estimator="pooled"), "cov_equal=True", {"cov_equal": True}),
    (partial(groups(7, 9), estimator="null"), "'difference'", {"estimator": "difference"}),
    (
        partial(groups(7, 9), method="welch", estimator="wishart"),
        "method='pearson'",
        {"method": "pearson"},
    ),
    (ONE_DIFFERS.test, "method='welch'", WELCH),
    (
        partial(design_of(draw([7, 9], 4)).test, GENERAL, cov_equal=True),
        "cov_equal=False",
        {"cov_equal": False},
    ),
    (partial(weekly, "arm", cov_equal=True), "cov_equal=False", {"cov_equal": False}),
    (partial(weekly, "arm", method="pearson"), "method='welch'", WELCH),
    (partial(region, [7, 9], method="signflip"), "method='welch'", WELCH),
    (partial(region, [3]), "method='welch'", WELCH),
    (partial(region, [5]), "estimator='wishart'", {"estimator": "wishart"}),
    (
        partial(design_of(draw([7, 9], 4)).pairwise, "measurement", compare="shape"),
        "compare='level'",
        {"compare": "level"},
    ),
    (partial(contrast, contrasts.polynomial, CUBE), "factor=", {"factor": "a"}),
    (
        partial(
            contrast,
            contrasts.polynomial,
            Design.from_groups(
                {k: pd.DataFrame(draw([7], 3, k)[0], columns=list("xyz")) for k in (0, 1)}
            ),
        ),
        "spacing='equal'",
        {"spacing": "equal"},
    ),
    (CUBE.plot_profiles, "by=[]", {"by": []}),
    (
        partial(CUBE.locate, hypothesis="group:a:b", n_resamples=99),
        "over=",
        {"hypothesis": "group", "over": "a"},
    ),
    (partial(table, RESTARTED, within="t"), "nested=True", {"nested": True}),
    (partial(table, pd.concat([DATA, DATA])), "aggregate_func='mean'", {"aggregate_func": "mean"}),
    (
        partial(table, DATA.sample(frac=1, random_state=0), "y ~ g | id"),
        "within='t'",
        {"within": "t"},
    ),
    (partial(table, DATA, "y ~ g | id", aggregate_func="mean"), "within=", {"within": "t"}),
    (partial(table, DATA[DATA["id"] % 4 != DATA["t"]]), "missing='keep'", {"missing": "keep"}),
    (
        partial(table, DATA[(DATA["id"] % 4 != DATA["t"]) | (DATA["g"] == "trt")]),
        "missing='keep'",
        {"missing": "keep"},
    ),
    (partial(table, DATA.drop(0), missing="raise"), "missing='drop'", {"missing": "drop"}),
    (partial(table, DATA.drop(0), missing="raise"), "missing='keep'", {"missing": "keep"}),
    (
        partial(table, DATA.drop(range(60, 69)), missing="keep"),
        "subset=~data['t'].isin([3])",
        {"subset": ~DATA["t"].isin([3])},
    ),
    (
        partial(table, TRIAL, formula="full ~ arm * age * week | id"),
        "covariates='age'",
        {"formula": "full ~ arm * week | id", "covariates": "age"},
    ),
]


@pytest.mark.parametrize(("call", "advice", "remedy"), CASES, ids=[case[1] for case in CASES])
def test_the_advice_works(call, advice, remedy):
    with pytest.raises(HDRMError, match=re.escape(advice)):
        call()
    assert call(**remedy) is not None


@pytest.mark.parametrize("missing", ["drop", "keep"])
def test_subjects_with_their_own_times_can_be_binned_as_advised(missing):
    data = DATA.assign(t=DATA["t"] + np.random.default_rng(0).uniform(-0.7, 0.7, len(DATA)))
    with pytest.raises(HDRMError) as caught:
        table(data, missing=missing)
    exec(re.search(r"data\['t'\] = .*?\)", str(caught.value))[0], {"data": data, "pd": pd})
    design = Design.from_formula("y ~ g * t | id", data, aggregate_func="mean", missing="keep")
    assert (design.nobs, design.n_measurements) == (20, 4)
    assert design.test(Hypothesis("g", contrasts.polynomial())).pvalue > 0


def test_what_does_not_fit_names_something_that_does(monkeypatch):
    rng = np.random.default_rng(0)
    tall, holed = Design(rng.normal(size=(5000, 5))), rng.normal(size=(20, 50_000))
    small, h = design_of(draw([7, 9], 1200)), rng.normal(size=(1200, 1200))
    holed[0, 0] = np.nan
    monkeypatch.setenv("HDRM_MEMORY_LIMIT", "2e7")
    for call, advice, remedy in (
        (partial(tall.test, method="signflip"), "method='welch'", {"method": "welch"}),
        (partial(Design, holed, missing="keep"), "missing='drop'", {"missing": "drop"}),
        (
            partial(Design(holed[1:]).locate, "zero", correction="tfce", n_resamples=99),
            "correction='max'",
            {"correction": "max"},
        ),
        (
            lambda **options: small.test(Hypothesis("group", h, **options)),
            "project=False",
            {"project": False},
        ),
    ):
        test_the_advice_works(call, advice, remedy)


def test_no_advice_names_an_option_that_is_set_or_cannot_help():
    with pytest.raises(HDRMError) as caught:
        table(pd.concat([RESTARTED, RESTARTED]), within="t", nested=True)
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
            r"\b(?:method|estimator|missing|correction|compare|spacing|aggregate_func)='\w+'",
            source,
        )
    )
    followed = {case[1] for case in CASES} | {"correction='max'"}
    # These two are named as the cause of an error only.
    assert named - followed == {"method='signflip'", "compare='shape'"}
