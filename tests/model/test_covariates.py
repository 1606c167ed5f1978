import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from scipy import linalg

from hdrm import HDRMError, Hypothesis, contrasts, simulation
from hdrm import RepeatedMeasuresDesign as Design
from hdrm._inference import welch as module
from tests.dense import Dense
from tests.inference.test_locate import literal_f, literal_maxima
from tests.inference.test_signflip import exhaustive_pvalue
from tests.literal_sandwich import Sandwich
from tests.support import (
    NAMED,
    assert_same,
    by_both_routes,
    centring,
    codes_in,
    draw,
    f_numbers,
    named_matrices,
    quiet,
    stacked,
    trial,
    warns,
)

FORMULA = "full ~ arm * week | id"
TRIAL = trial().assign(site=lambda t: np.array(list("xyz"))[t["id"] % 3])


def adjusted(sizes, d, q=2, seed=0):
    rng = np.random.default_rng(seed)
    x, codes = stacked(draw(sizes, d, seed))
    covariates = rng.normal(size=(len(x), q)) * np.logspace(0, 3, q) + codes[:, None]
    x = x * (1 + codes[:, None]) + covariates @ (
        rng.normal(size=(q, d)) / np.logspace(0, 3, q)[:, None]
    )
    return x, codes, covariates, np.split(x, np.cumsum(sizes)[:-1])


def test_one_measurement_is_ordinary_least_squares_with_hc2():
    terms = "baseline + np.log(age) + C(site)"
    design = Design.from_formula(FORMULA, TRIAL, covariates=terms)
    fit = smf.ols(f"full ~ arm + {terms}", TRIAL.query("week == 5")).fit(cov_type="HC2")
    at_five = contrasts.window(5, 5)
    for whole, names in (
        (contrasts.baseline("high"), fit.params.index[1:3]),
        ("baseline", ["baseline"]),
        ("np.log(age)", ["np.log(age)"]),
        ("C(site)", ["C(site)[T.y]", "C(site)[T.z]"]),
    ):
        table = design.test(Hypothesis(whole, at_five)).conf_int()
        np.testing.assert_allclose(
            table[["estimate", "se"]].T, [fit.params[names], fit.bse[names]], 1e-9
        )
    assert design.test(Hypothesis("baseline", at_five)).fvalue == pytest.approx(
        fit.tvalues["baseline"] ** 2
    )
    for table in (
        design.simple_effects("baseline", by="week"),
        design.locate("baseline", rng=1).table,
    ):
        np.testing.assert_allclose(
            table.loc[5, ["estimate", "se"]], [fit.params["baseline"], fit.bse["baseline"]]
        )
    rows = TRIAL.query("week == 5")
    assert design.means.loc["low", 5] == pytest.approx(fit.predict(rows.assign(arm="low")).mean())
    classical = smf.ols(f"full ~ arm + {terms}", rows).fit()
    pooled = design.test(Hypothesis("baseline", at_five), cov_equal=True)
    assert pooled.pvalue == pytest.approx(classical.pvalues["baseline"])


@pytest.mark.parametrize("cov_equal", [False, True])
@pytest.mark.parametrize("name", [*NAMED, "covariate1:measurement", "covariate0"])
def test_welch_equals_the_dense_construction(name, cov_equal):
    x, codes, covariates, groups = adjusted([6, 9, 7], 5)
    matrices, slopes = named_matrices(name, 3, 5), None
    if name not in NAMED:
        matrices, slopes = (
            (np.eye(1), centring(5) if ":" in name else np.ones((5, 5))),
            [int(name[9])],
        )
    order = np.random.default_rng(0).permutation(len(x))
    dense = Dense(groups, *matrices, cov_equal, covariates, slopes)
    sandwich = Sandwich(x, dense.z, linalg.orth(dense.t).T, matrices[1], codes)
    expected = (dense if cov_equal else sandwich).welch()
    for res in by_both_routes(
        lambda: Design(x[order], codes[order], covariates=covariates[order]).test(name, cov_equal)
    ):
        np.testing.assert_allclose(f_numbers(res), expected, 1e-7)


@quiet
def test_sign_flips_and_locate_equal_theirs():
    x, codes, covariates, groups = adjusted([5, 6], 4, 1)
    design = Design(x, codes, covariates=covariates)
    dense = Dense(groups, centring(2), centring(4), covariates=covariates)
    assert design.test("interaction", method="signflip").pvalue == exhaustive_pvalue(
        *dense.flip_matrix()
    )
    for term, contrast in (("group", [[1, -1, 0]]), ("covariate", [[0, 0, 1]])):
        loc, arguments = design.locate(term), (x[:, :, None], dense.z, np.array(contrast))
        np.testing.assert_allclose(loc.null_distribution, literal_maxima(*arguments), 1e-8, 1e-20)
        np.testing.assert_allclose(loc.table["statistic"], literal_f(*arguments)[0])


@quiet
@pytest.mark.parametrize("shape", [(24, 3, 200), (2500, 2, 3)])
def test_stores_and_offsets(shape, tmp_path):
    x, codes, covariates, _ = adjusted([shape[0] // 2] * 2, shape[1] * shape[2])
    x = x.reshape(shape)
    np.save(tmp_path / "x.npy", x + 1e6)
    design, stored = (
        Design(v, codes, covariates=covariates) for v in (x, np.load(tmp_path / "x.npy", "r"))
    )
    pd.testing.assert_frame_equal(stored.anova_table(), design.anova_table(), rtol=1e-5)
    tables = [own.locate("group:axis1", n_resamples=99, rng=1).table for own in (design, stored)]
    pd.testing.assert_frame_equal(*tables, rtol=1e-5)


def test_the_pooled_numbers_hardly_move_at_the_switch_to_moments(monkeypatch):
    monkeypatch.setattr("hdrm._linalg.routes.choose_route", lambda *_: "scatter")
    null = Design(
        np.random.default_rng(0).normal(size=(600, 4)).cumsum(1),
        np.arange(600) % 3,
        covariates=np.arange(600) ** 2,
    )
    dense = null.anova_table(cov_equal=True)[["statistic", "df_num", "df_denom"]]
    monkeypatch.setattr(module, "MOST_SUBJECTS_DENSE", 0)
    found = pd.DataFrame(
        [[getattr(null.test(term, True), name) for name in dense] for term in dense.index]
    )
    assert not np.array_equal(found, dense)
    np.testing.assert_allclose(found, dense, rtol=0.03)


def test_every_constructor_matches_covariates_by_label():
    design = Design.from_formula(FORMULA, TRIAL, covariates=["baseline", "site"])
    assert list(design.anova_table().index)[3:] == [
        "baseline",
        "baseline:week",
        "site",
        "site:week",
    ]
    wide, people = (
        TRIAL.pivot(index="id", columns="week", values="full"),
        TRIAL.groupby("id").first(),
    )
    shuffled = people[["baseline", "site"]].sample(frac=1, random_state=0)
    cube = xr.DataArray(wide).assign_coords(
        {name: ("id", people[name].to_numpy()) for name in ("arm", "baseline", "site")}
    )
    arms, base = people["arm"], TRIAL["baseline"].sample(frac=1, random_state=0)  # noqa: F841
    once = TRIAL.assign(baseline=TRIAL["baseline"].where(TRIAL["week"] == 1)).convert_dtypes()
    for other in (
        Design(wide, arms, covariates=shuffled),
        Design(wide, arms, covariates=shuffled.to_dict("series")),
        Design(cube.T, "arm", covariates=["baseline", "site"]),
        Design.from_groups(
            {arm: wide[arms == arm] for arm in sorted(set(arms))},
            covariates=dict.fromkeys(set(arms), shuffled),
        ),
        Design.from_formula(FORMULA, once, covariates="standardize(baseline) + site"),
        Design.from_formula(FORMULA, TRIAL, covariates="base + site"),
    ):
        assert_same(other.test("interaction"), design.test("interaction"))
    res = design.test("interaction")
    assert "adjusted for baseline and site" in res.sentence()
    roles = {row[0]: row[1] for row in res.summary().tables[2].data}
    assert (roles["baseline"], roles["site"]) == ("covariate", "covariate")
    simulated = [
        simulation.rejection_rate(pilot, "whole", n_simulations=20, rng=1).pvalues
        for pilot in (design, other)
    ]
    np.testing.assert_allclose(*simulated, rtol=1e-6)


def test_a_missing_covariate_drops_the_subject_and_its_level():
    data = TRIAL.assign(
        age=TRIAL["age"].mask(TRIAL["id"] == 4), site=TRIAL["site"].mask(TRIAL["id"] == 4, "w")
    )
    with warns("subjects_dropped", match="1 subject.* the covariate 'age'"):
        design = Design.from_formula(FORMULA, data, covariates="age + site", missing="keep")
    expected = Design.from_formula(FORMULA, TRIAL.query("id != 4"), covariates="age + site")
    assert_same(design.test(), expected.test())


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        ("age + I(2 * age)", r"'I\(2 \* age\)' is collinear"),
        ("dose", "'dose' is constant, or collinear with the groups"),
        ("I(age * 0)", "constant"),
        ("observed", "varies within 37 subjects"),
        ("age + arm", "'arm' is a factor of the design"),
        ("C(rare)", r"subjects 1 exactly \(leverage 1"),
        ("C(baseline)", "too few|leverage 1|collinear"),
        ("np.log(age - 30)", "undefined"),
        ("log(age)", "np.log"),
        ("Age", "Did you mean 'age'"),
        ("typed", "'n.d.', which is not a number"),
        (TRIAL["age"], "right side of a formula"),
    ],
)
def test_faults_are_named(covariates, message):
    data = TRIAL.assign(
        dose=TRIAL["arm"].str.len(),
        rare=TRIAL["id"] == 1,
        typed=TRIAL["age"].astype(str).mask(TRIAL["id"] == 1, "n.d."),
    )
    with pytest.raises(HDRMError, match=message):
        Design.from_formula(FORMULA, data, covariates=covariates)


def test_what_cannot_work_says_so():
    design = Design.from_formula(FORMULA, TRIAL, covariates="age")
    for call, message in (
        (lambda: design.test(method="pearson"), "undefined with covariates"),
        (lambda: design.test("arm:age"), "no term 'arm:age'"),
        (lambda: design.pairwise("age"), "is a covariate"),
        (lambda: design.test("age").conf_region(), "conf_int"),
        (
            lambda: design.test(Hypothesis.from_matrix(np.eye(1, 72) - np.eye(1, 72, 25))),
            "Kronecker",
        ),
        (
            lambda: Design.from_formula("full ~ C(baseline) * week | id", TRIAL),
            "write baseline as plain numbers",
        ),
    ):
        with pytest.raises(HDRMError, match=message):
            call()


@quiet
def test_a_pooled_test_of_many_measurements_warns_if_the_variance_follows_a_covariate():
    x, age = np.random.default_rng(0).normal(size=(24, 1000)), np.tile(np.linspace(-2, 2, 12), 2)
    groups, uneven = np.arange(24) // 12, x * np.exp(age / 4)[:, None]
    for y, cov_equal, is_warned in (
        (uneven, True, True),
        (uneven, False, False),
        (x, True, False),
        (uneven[:, :10], True, False),
    ):
        res = Design(y, groups, covariates=age).test("identical", cov_equal)
        assert ("heteroscedastic" in codes_in(res)) == is_warned


@quiet
@pytest.mark.parametrize("standardize", [None, "side"])
def test_only_a_pooled_test_is_misled_by_a_variance_that_follows_the_covariate(standardize):
    rng = np.random.default_rng(0)
    base, n_found = np.exp(rng.normal(2, 0.8, 60)), {False: 0, True: 0}
    for _ in range(30):
        counts = rng.poisson(base[:, None, None], (60, 2, 4)) * 1.0
        design = Design(counts, within=["side", "time"], covariates={"base": base})
        for cov_equal in n_found:
            res = design.test("base:time", cov_equal, standardize=standardize)
            n_found[cov_equal] += res.pvalue <= 0.05
            assert ("heteroscedastic" in codes_in(res)) == (cov_equal and res.pvalue <= 0.05)
    assert n_found[False] <= 3 and n_found[True] >= 6


@quiet
def test_locate_sees_in_all_locations_together_that_the_variance_follows_the_covariate():
    rng, n_warned = np.random.default_rng(0), 0
    for _ in range(10):
        age = rng.normal(size=22)
        x = rng.normal(size=(22, 500)) * (0.3 + np.abs(age))[:, None]
        loc = Design(x, covariates={"age": age}).locate(
            "age", cov_equal=True, n_resamples=99, rng=0
        )
        assert ("heteroscedastic" in codes_in(loc)) == (loc.pvalue <= 0.05)
        n_warned += loc.pvalue <= 0.05
    assert n_warned >= 5
