"""A method and a resampling, added as the development page says, work and are named everywhere."""

from dataclasses import dataclass, replace

import matplotlib.pyplot as plt
import numpy as np
import pytest

import hdrm
from hdrm import Hypothesis, RepeatedMeasuresDesign, simulation
from hdrm._inference.base import Method, Reference
from hdrm._inference.resampling.choice import RESAMPLINGS, Assumption, ResamplingMethod
from hdrm._inference.resampling.draws import Draws
from hdrm._inference.resampling.redrawn import Redrawn
from hdrm._inference.signflip import Resampled
from hdrm._inference.statistics import METHODS
from hdrm._inference.welch import WelchMethod
from tests.support import codes_of, quiet

OTHERS_WORDS = ("sign flip", "sattler", "pearson", "welch-type", "welch's", "of the welch type")


@dataclass(frozen=True)
class Cantelli(Reference):
    """The bound on the tail of any W with mean 0 and variance 1."""

    def pvalue(self, statistic):
        return 1 / (1 + max(statistic, 0) ** 2)

    def critical_value(self, alpha):
        return (1 / alpha - 1) ** 0.5


class Bound(Method):
    name = "bound"

    def reference(self, problem):
        return Cantelli()

    def run(self, problem):
        outcome, reference = WelchMethod(None, 0).run(problem), self.reference(problem)
        pvalue = reference.pvalue(outcome.statistic)
        return replace(outcome, traces_by=self.name, reference=reference, pvalue=pvalue)


class Simulated(Bound):
    name = "simulated"

    def reference(self, problem):
        draws = np.sort(np.random.default_rng(0).normal(size=self.n_resamples))
        return Resampled(draws, False, problem.model.design.n, "normal draws")


class Shifts(Draws):
    """Every subject moves on by the same number of rows."""

    words = "cyclic shifts"
    stays_in_group = False

    def __init__(self, test, n_resamples, rng):
        super().__init__(test, test.n_subjects - 1)
        rows = np.arange(self.n_subjects)
        self.sources[:] = (rows + rows[1:, None]) % self.n_subjects

    @staticmethod
    def residuals(fit):
        return fit.null_residuals()


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    for method in (Bound, Simulated):
        monkeypatch.setitem(METHODS, method.name, method)
    monkeypatch.setitem(RESAMPLINGS, "shifts", ResamplingMethod(Shifts, Redrawn))
    yield
    plt.close("all")


def values():
    x = np.random.default_rng(0).normal(size=(40, 6))
    x[:20, 2] += 4
    return x


@pytest.fixture
def design():
    return RepeatedMeasuresDesign(values(), np.repeat(["a", "b"], 20), within="time")


def assert_names_only(text, words):
    text = " ".join(str(text).casefold().split())
    assert words in text
    assert not [other for other in OTHERS_WORDS if other in text], text


def figure_text(figure):
    return " ".join(text.get_text() for text in figure.findobj(plt.Text))


@pytest.mark.parametrize("term", ["group", "group:time"])
@pytest.mark.parametrize("method", ["bound", "simulated"])
def test_a_new_method_is_named_in_every_report_of_a_test(design, method, term):
    res = design.test(term, method=method)
    assert res.method == method
    assert res.statistic == design.test(term, method="welch").statistic
    for report in (repr(res), res.sentence(), res.summary(), hdrm.summarize(res.summary_frame())):
        assert_names_only(report, method)
    drawn = figure_text(res.plot_distribution())
    if method == "simulated":
        for report in (res.sentence(), res.summary(), drawn):
            assert_names_only(report, "normal draws")
        with pytest.raises(hdrm.HDRMError, match="normal draws"):
            res.conf_region()
    else:
        assert_names_only(drawn, method)
        assert "F(" not in drawn


def test_the_confidence_region_inverts_the_new_method(design):
    region = design.test("group", method="bound").conf_region(0.05)
    edge = region.intervals()["upper"].iloc[0]
    at_edge = Hypothesis.from_matrix(np.repeat([1, -1], 6) / 12, value=edge)
    assert design.test(at_edge, method="bound").pvalue == pytest.approx(0.05)


@pytest.mark.parametrize("method", ["bound", "simulated"])
def test_a_new_method_gives_each_table_its_p_values(design, method):
    expected = design.test("group", method=method).pvalue
    anova, pairs = design.anova_table(method=method), design.pairwise("group", method=method)
    assert anova.loc["group", "pvalue"] == expected
    assert pairs["pvalue"].item() == pytest.approx(expected)
    by_time = design.simple_effects("group", by="time", method=method)
    one_row = Hypothesis("group", np.eye(1, 6, 3))
    assert by_time.loc[3, "pvalue"] == pytest.approx(design.test(one_row, method=method).pvalue)
    for table in (anova, pairs, by_time):
        assert_names_only(hdrm.summarize(table), method)


def test_a_new_method_can_be_simulated_and_planned_for():
    null = simulation.Scenario([10, 10], 4)
    assert simulation.rejection_rate(null, method="bound", n_simulations=200, rng=0).rate < 0.03
    scenario = simulation.Scenario([10, 10], 4, means=[[0] * 4, [1] * 4])
    size = simulation.sample_size(scenario, method="bound", n_simulations=50, rng=0)
    assert min(size.group_sizes) >= 6


def test_a_subclass_of_welch_is_not_passed_over_by_the_quick_route(design, monkeypatch):
    class Halved(WelchMethod):
        name = "halved"

        def run(self, problem):
            outcome = super().run(problem)
            return replace(outcome, pvalue=outcome.pvalue / 2)

    monkeypatch.setitem(METHODS, "halved", Halved)
    halved, plain = (design.pairwise("group", by="time", method=m) for m in ("halved", "welch"))
    np.testing.assert_allclose(halved["pvalue"], plain["pvalue"] / 2)


@pytest.mark.parametrize("correction", ["max", "cluster", "tfce", "fdr"])
def test_a_new_resampling_is_named_in_every_report(design, correction):
    loc = design.locate("group", resampling="shifts", correction=correction, alpha=0.1)
    assert (loc.resampling, loc.n_resamples) == ("shifts", 39)
    assert loc.table["pvalue_adj"].idxmin() == 2
    for report in (loc.sentence(), loc.summary(), *map(hdrm.summarize, (loc.table, loc.regions))):
        assert_names_only(str(report).replace("Welch-type", ""), "cyclic shifts")
    assert "sign flip" not in figure_text(loc.plot())
    assert loc.to_xarray().attrs["resampling"] == "shifts"


@quiet
def test_a_new_resampling_gives_the_literal_maxima(design):
    shifted = (np.roll(values(), -shift, axis=0) for shift in range(1, 40))
    tables = (RepeatedMeasuresDesign(x, np.arange(40) // 20).locate(n_resamples=1) for x in shifted)
    maxima = sorted(loc.table["statistic"].max() for loc in tables)
    np.testing.assert_allclose(design.locate(resampling="shifts").null_distribution, maxima)


def test_a_new_resampling_gets_the_checks_of_its_assumption(monkeypatch):
    x = values()
    x[:20] *= 5
    design = RepeatedMeasuresDesign(x, np.arange(40) // 20)
    assert codes_of(design.locate, resampling="shifts") == set()
    exchanging = ResamplingMethod(Shifts, Redrawn, assumes=Assumption.EXCHANGEABILITY)
    monkeypatch.setitem(RESAMPLINGS, "shifts", exchanging)
    assert codes_of(design.locate, resampling="shifts") == {"unequal_groups"}
