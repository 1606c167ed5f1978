"""A test that would mean nothing gives no p-value, and a size beyond reach no crash."""

import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hdrm import HDRMError, Hypothesis, contrasts
from hdrm import RepeatedMeasuresDesign as Design
from tests.dense import pseudo_ranks
from tests.support import warns

RNG = np.random.default_rng(0)
NOISE = RNG.normal(size=(30, 2, 20))
GROUPS = np.arange(30) % 2


class TestRelativeEffectsAreNeverZero:
    ranked = Design(NOISE, GROUPS, within=["side", "t"]).ranked()

    @pytest.mark.parametrize(
        "hypothesis",
        [
            "zero",
            Hypothesis(),
            Hypothesis(contrasts.average(), contrasts.window(2, 9, factor="t")),
            Hypothesis([1, 0]),
        ],
    )
    def test_locate_refuses_and_test_warns(self, hypothesis):
        with pytest.raises(HDRMError, match="rejects whatever the data"):
            self.ranked.locate(hypothesis, "t")
        with warns("ranks_against_zero"):
            res = self.ranked.test(hypothesis)
        assert str(res.warnings[0]) in " ".join(str(res.summary()).split())
        assert "p =" not in res.sentence()
        of_ranks = Design(pseudo_ranks(NOISE, GROUPS), GROUPS, within=["side", "t"])
        expected = of_ranks.test(hypothesis).conf_int()["estimate"]
        np.testing.assert_allclose(res.conf_int()["estimate"], expected)

    def test_comparisons_and_a_null_value_are_tested(self):
        for hypothesis in ("side", "group", Hypothesis(sub=contrasts.baseline(factor="t"))):
            assert self.ranked.locate(hypothesis, "t", rng=1).regions.empty
        assert self.ranked.test(Hypothesis.from_matrix(np.eye(1, 80), 0.5)).pvalue > 0.05

    def test_the_note_on_skewness_advises_ranks_only_where_they_work(self):
        skewed = np.random.default_rng(0).exponential(size=(30, 100)) - 1
        note = Design(skewed).locate("zero", n_resamples=99, rng=1).notes[0]
        assert "would change what zero means" in note
        assert "ranked()" not in note
        design = Design(skewed, np.arange(30) < 6)
        note = design.locate("group", resampling="bootstrap", n_resamples=99, rng=1).notes[0]
        assert "design.ranked()" in note
        assert design.ranked().locate("group", n_resamples=99, rng=1).regions.empty


@pytest.mark.parametrize("covariates", [None, np.arange(60) % 7])
@pytest.mark.parametrize("constant", [0, 0.1])
@pytest.mark.parametrize("is_incomplete_itself", [False, True])
@pytest.mark.ignore_codes("baseline_as_measurement")
def test_a_constant_measurement_has_no_test_beside_missing_values(
    constant, is_incomplete_itself, covariates
):
    rng = np.random.default_rng(23)
    y = rng.normal(0, 2, (60, 1)) + rng.normal(0, 1.5, (60, 4)) + np.array([-7, -5] * 30)[:, None]
    y[:, 0] = constant
    y[np.arange(4) > rng.integers(1, 7, 60)[:, None]] = np.nan
    y[:5, 0] = np.nan if is_incomplete_itself else constant
    design = Design(y, ["a", "b"] * 30, missing="keep", within="week", covariates=covariates)
    with warns("not_tested", match="1 row .* does not vary"):
        table = design.simple_effects("group", by="week")
    assert table["pvalue"].isna().tolist() == [True, False, False, False]
    np.testing.assert_allclose(design.means[0], constant, atol=1e-12)
    with pytest.raises(HDRMError, match="no variance"):
        design.test(Hypothesis("group", contrasts.window(0, 0)))


def test_a_constant_contrast_has_no_test_beside_missing_values():
    y = 1000 * RNG.normal(size=(40, 1)) + 1000 * RNG.normal(size=(40, 4))
    y[:, :2] = RNG.normal(size=(40, 1)) / 1000
    y[:12, 3] = np.nan
    with warns("not_tested", match=r"1 row \(.* = \(0, 1\)\)"):
        Design(y, missing="keep").pairwise("measurement")


@pytest.mark.ignore_codes("pearson_small_sample")
@pytest.mark.parametrize("method", ["pearson", "welch", "signflip"])
def test_a_term_without_variance_is_a_nan_row(method):
    normalized = NOISE - NOISE.mean(axis=2, keepdims=True)
    design = Design(normalized, within=["hour", "gene"])
    options = {"method": method, "n_resamples": 99, "rng": 1}
    with warns("not_tested", match="^In 'hour': "):
        table = design.anova_table(**options)
    assert table.isna().all(axis=1).to_dict() == {"hour": True, "gene": False, "hour:gene": False}
    assert table.loc["gene", "statistic"] == design.test("gene", **options).statistic
    with pytest.raises(HDRMError, match="no variance"):
        design.pairwise("hour", **options)


def test_a_row_where_a_small_group_happens_to_vary_little_is_no_finding():
    rng = np.random.default_rng(0)
    codes = np.repeat([0, 1], [6, 20])
    x = rng.normal(size=(26, 40)) * np.where(codes == 0, 3, 1)[:, None]
    x[:6, 3] += 30
    x[:6, 7] = [0.8, 1.1, 1.4, 1.5, 1.8, 2.1]
    design, theirs = Design(x, codes), stats.ttest_ind(x[:6], x[6:], equal_var=False)
    table = design.simple_effects("group", by="measurement", p_adjust="bonferroni")
    np.testing.assert_allclose(table["pvalue"], theirs.pvalue)
    assert np.flatnonzero(40 * theirs.pvalue <= 0.05).tolist() == [3, 7]
    assert np.flatnonzero(table["pvalue_adj"] <= 0.05).tolist() == [3]
    capped = np.minimum(theirs.df, 1.15 * np.sort(theirs.df)[10])
    expected = np.minimum(80 * stats.t.sf(np.abs(theirs.statistic), capped), 1)
    np.testing.assert_allclose(table["pvalue_adj"], expected)
    unadjusted = design.simple_effects("group", by="measurement", p_adjust=None)
    np.testing.assert_allclose(unadjusted["pvalue_adj"], theirs.pvalue)


@pytest.mark.ignore_codes("dominant_subject")
def test_a_visit_that_all_attended_keeps_its_degrees_of_freedom_beside_sparse_ones():
    x = np.random.default_rng(1).normal(size=(60, 8)) + np.outer(np.arange(60) % 2, np.eye(1, 8))
    x[np.arange(60)[:, None] // 2 >= [30, 30, 25, 18, 12, 6, 4, 3]] = np.nan
    design = Design(x, np.arange(60) % 2, missing="keep")
    row = design.simple_effects("group", by="measurement", p_adjust="bonferroni").iloc[0]
    assert row["df"] > 50
    assert row["pvalue_adj"] == pytest.approx(8 * row["pvalue"], rel=0.2)


def test_rows_of_zeros_have_no_test_of_several_contrasts():
    with warns("baseline_as_measurement"):
        design = Design(NOISE * [[0], [1]], GROUPS, within=["side", "t"])
    with warns("not_tested", match=r"1 row \(side = 0\)"):
        table = design.simple_effects("t", by="side")
    assert table["pvalue"].isna().tolist() == [True, False]


@pytest.mark.parametrize("as_text", [False, True])
def test_time_stamps_can_be_folded_or_counted_as_advised(as_text):
    starts = pd.Timestamp("2024-01-01", tz="UTC") + pd.to_timedelta(RNG.integers(1e7, size=8), "s")
    rows = [
        (i, start + pd.Timedelta(minutes=30 * k))
        for i, start in enumerate(starts)
        for k in range(144)
    ]
    table = pd.DataFrame(rows, columns=["id", "time"]).assign(y=RNG.normal(size=len(rows)))
    table = table.astype({"time": str}) if as_text else table
    with pytest.raises(HDRMError) as caught:
        Design.from_formula("y ~ time | id", table)
    reading = re.search(r"t = pd.to_datetime\(.*?\)", str(caught.value))[0]
    remedies = re.findall(r"data\['time'\] = .*?\.dt\.\w+", str(caught.value))
    for remedy, n_levels in zip(remedies, (24, 3), strict=True):
        data = table.copy()
        exec(f"{reading}; {remedy}", {"data": data, "pd": pd})
        design = Design.from_formula("y ~ time | id", data, aggregate_func="mean", missing="keep")
        assert (design.nobs, design.n_measurements) == (8, n_levels)


BEYOND_REACH = """
import resource
import numpy as np, pandas as pd
from hdrm import HDRMError, Hypothesis, RepeatedMeasuresDesign as D, contrasts, simulation as sim

resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, resource.RLIM_INFINITY))
noise = np.random.default_rng(0).normal
triples = np.arange(50_000).repeat(3)
many = D(noise(size=(150_000, 3)), triples, within="t")
long, levels = D(noise(size=(8, 100_000))), pd.Categorical(np.arange(30_000) // 2)
for call in (
    lambda: D(noise(size=(30_000, 2)), covariates=pd.Categorical(noise(size=30_000))),
    lambda: D(noise(size=(30_000, 2)), covariates=levels),
    lambda: D(noise(size=(150_000, 3)), triples, covariates=noise(size=150_000)),
    lambda: many.test(),
    lambda: many.pairwise("t"),
    lambda: many.pairwise("group"),
    lambda: many.simple_effects("t", by="group"),
    lambda: many.locate("group"),
    lambda: many.plot_profiles(),
    lambda: many.plot_diagnostics(),
    lambda: long.pairwise("measurement"),
    lambda: long.test(Hypothesis(sub=contrasts.polynomial(50_000))),
    lambda: D(noise(size=(70, 3))).locate("zero", n_resamples=10**30),
    lambda: D(noise(size=(70, 3))).locate("zero", n_resamples=10**9),
    lambda: D(noise(size=(70, 3))).test(method="signflip", n_resamples=10**30),
    lambda: sim.Scenario([10**6] * 2, 10**5).generate(0),
    lambda: sim.Scenario([10**30, 6], 5),
    lambda: sim.Scenario(6, {"a": 10**9, "b": 10**9}),
    lambda: sim.Scenario(6, 10**9).sample(0),
    lambda: sim.rejection_rate(sim.Scenario([6, 6], 5), n_simulations=10**12),
):
    try:
        call()
    except HDRMError:
        print("refused")
    else:
        print("ran")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_a_size_beyond_reach_is_refused():
    done = subprocess.run([sys.executable, "-c", BEYOND_REACH], capture_output=True, text=True)
    assert done.stdout.split() == ["refused"] * BEYOND_REACH.count("lambda"), done.stderr
