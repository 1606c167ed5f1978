"""The released analyses, with each of their options, on a few made-up studies.

Each call returns its numbers by name. Like `calls`, this file uses public names only.
"""

import re
from functools import partial

import dask.array as da
import mne
import numpy as np

from hdrm import Hypothesis, contrasts, estimators, simulation, summarize
from hdrm import RepeatedMeasuresDesign as Design

from .studies import Study

WEEKS = {"week": [0, 1, 2, 4, 8]}
TWO = Study([12, 15], WEEKS, seed=1)
THREE = Study([10, 12, 14], WEEKS, seed=56)
ONE = Study([14], WEEKS, seed=3)
SIDES = Study([12, 14], {"side": ["left", "right"], **WEEKS}, seed=4)
CURVES = Study([10, 13], {"time": range(12)}, seed=5)
MAPS = Study([10, 12], {"row": range(3), "time": range(4)}, seed=6)
# More measurements than subjects, and far more subjects than measurements.
WIDE = Study([8, 9, 10], {"time": range(1200)}, seed=7)
TALL = Study([600, 700], {"week": range(3)}, seed=8, effect=0.15)
# Above 2,000 subjects, welch works from moments.
THOUSANDS = Study([30, 900, 1200], {"week": range(3)}, seed=20, effect=0.2)
# Data near zero, with 50 measurements for each subject, is centred after its products are taken.
SIGNALS = Study([6, 7], {"time": range(9000)}, seed=21, effect=0.1)
SIX = Study([8, 9, 10, 8, 9, 10], WEEKS, seed=9)
FACTORIAL = {"arm": np.array(list("aaabbb"))[SIX.codes], "dose": SIX.codes % 3}

# The functions that build the designs, so that no call sees what another one has cached.
DESIGNS = {
    "one group": ONE.design,
    "two groups": TWO.design,
    "three groups": THREE.design,
    "two within factors": SIDES.design,
    "factorial": partial(Design, SIX.values, FACTORIAL, within=WEEKS),
    "wide": WIDE.design,
    "tall": TALL.design,
    "thousands": THOUSANDS.design,
    "thousands, one group": Study([2100], {"week": range(3)}, seed=22, effect=0.02).design,
    "thousands, site": partial(THOUSANDS.design, covariates=["site"]),
    "site": partial(THREE.design, covariates=["site"]),
    "age": partial(THREE.design, covariates=["age"]),
    "drop": partial(TALL.design, "drop"),
    "keep": partial(THREE.design, "keep"),
    "keep, one group": partial(ONE.design, "keep"),
    "keep, site": partial(THREE.design, "keep", ["site"]),
    "keep, age": partial(THREE.design, "keep", ["age"]),
    "keep, unordered factor": partial(SIDES.design, "keep"),
    "keep, two ordered factors": partial(MAPS.design, "keep"),
    "mar": partial(THREE.design, "mar"),
    "mar, one group": partial(ONE.design, "mar"),
    "mar, site": partial(THREE.design, "mar", ["site"]),
    "mar, age": partial(THREE.design, "mar", ["age"]),
    "mar, two within factors": partial(SIDES.design, "mar", visits="week"),
    "mar, many visits": partial(CURVES.design, "mar"),
    "mar, tall": partial(TALL.design, "mar"),
    "pseudo-ranks": lambda: THREE.design().ranked(),
    "ranks": lambda: THREE.design().ranked(pseudo=False),
    "ranks with ties": lambda: TWO.design(transform=np.round).ranked(),
    "ranks, keep": lambda: THREE.design("keep").ranked(),
}
CALLS = {}


def each(subject, call, cases):
    """A call for each case, whose value is the argument."""
    for case, value in cases.items():
        CALLS[f"{subject}: {case}"] = partial(call, value)


def some(*names):
    return {name: DESIGNS[name] for name in names}


def of_table(table):
    numbers = table.select_dtypes("number")
    return {str(name): numbers[name].to_numpy(float) for name in numbers}


def of_test(res):
    names = ["statistic", "pvalue", "f_hat", "fvalue", "df_num", "df_denom", "q_statistic"]
    names += ["traces", "effect_size", "standardized_effect_size"]
    return {name: getattr(res, name) for name in names if getattr(res, name) is not None}


def of_estimate(res):
    return of_test(res) | of_table(res.conf_int(0.1)) | {"cohens_d": res.cohens_d}


def of_locations(loc):
    """Of a long table, about twelve rows spread over it."""
    table = loc.table
    numbers = of_table(table.iloc[:: max(len(table) // 12, 1)])
    return numbers | {
        "smallest pvalue": loc.pvalue,
        "critical_value": loc.critical_value,
        "n_resamples": loc.n_resamples,
        "n_regions": len(loc.regions),
        "null_distribution": np.quantile(loc.null_distribution, [0, 0.5, 1]),
    }


def tested(build, *arguments, **options):
    return of_test(build().test(*arguments, rng=1, **options))


def welch(build, *arguments, **options):
    return tested(build, *arguments, method="welch", **options)


def located(build, hypothesis="group", **options):
    options = {"resampling": "signs", "n_resamples": 199, "rng": 1} | options
    return of_locations(build().locate(hypothesis, **options))


def streams():
    """NumPy may change these streams. If this call fails, the seeded ones fail for that reason."""
    rng = np.random.default_rng(1)
    return {
        "bytes": list(rng.bytes(4)),
        "permuted": rng.permuted(np.arange(6)),
        "integers": rng.integers(0, 100, 3),
        "continuous": [rng.standard_normal(), rng.standard_exponential(), rng.chisquare(5)],
    }


CALLS["NumPy's random streams"] = streams

# Tests

COMPLETE = some("two groups", "three groups", "two within factors", "factorial", "wide", "tall")
COMPLETE |= some("thousands")
NAMED = {name: name for name in ("whole", "sub", "interaction", "identical", "flat")}
each("default test", tested, DESIGNS)
each("welch", partial(welch, hypothesis="flat"), DESIGNS)
each("pooled welch", partial(welch, cov_equal=True), COMPLETE | some("site", "age"))
each("pooled pearson", partial(tested, cov_equal=True), COMPLETE)
each("wishart", partial(tested, estimator="wishart"), COMPLETE)
each("interaction", partial(welch, hypothesis="interaction"), some("thousands", "thousands, site"))
each("signals", partial(tested, SIGNALS.design), NAMED)
each("pearson of", partial(tested, THREE.design), NAMED)
each("welch of", partial(welch, THREE.design), NAMED)
each("keep, welch of", partial(welch, DESIGNS["keep"]), NAMED)
each("mar, welch of", partial(welch, DESIGNS["mar"]), NAMED)
each(
    "estimator of traces",
    lambda estimator: tested(THREE.design, estimator=estimator),
    {
        "wishart": "wishart",
        "subsampled third": estimators.SubsamplingEstimator(2000),
        "all subsampled": estimators.SubsamplingEstimator(2000, "all"),
    },
)
GENERAL = Hypothesis.from_matrix(np.eye(3, 10) - np.eye(3, 10, 7), [0, 1, 0])
METHODS = {"pearson": "pearson", "welch": "welch"}
each("general matrix", lambda method: tested(TWO.design, GENERAL, method=method), METHODS)
each(
    "slopes",
    lambda case: welch(DESIGNS[case[0]], case[1]),
    {
        f"{design}, {term}": (design, term)
        for design in ("site", "age", "keep, age", "mar, age")
        for term in (design.split()[-1], f"{design.split()[-1]}:week")
    },
)
# Most of the difference between the groups is taken out, and the last measurement varies most.
DIFFERENCE = TWO.values[TWO.codes == 1].mean(axis=0) - TWO.values[TWO.codes == 0].mean(axis=0)
NEARLY_NULL = (TWO.values - 0.8 * np.outer(TWO.codes, DIFFERENCE)) * [1, 1, 1, 1, 3]
each(
    "welch",
    welch,
    {
        "F below a half": lambda: Design(NEARLY_NULL, TWO.groups),
        "groups of three": Study([3, 3, 4], WEEKS, seed=10, effect=3).design,
        "dask, tall": partial(TALL.design, transform=lambda x: da.from_array(x, (400, 3))),
        "a large offset": partial(TWO.design, transform=lambda x: x.round(2) + 1e4),
        "dask": partial(WIDE.design, transform=lambda x: da.from_array(x, (10, 500))),
    },
)
each(
    "groups with different measurements",
    lambda method: tested(
        partial(Design.from_groups, {"a": ONE.values[:, :3], "b": TWO.values}), method=method
    ),
    METHODS,
)
each(
    "precision weights",
    partial(welch, weights="precision"),
    some("three groups", "factorial", "wide", "tall", "site", "keep", "mar", "pseudo-ranks"),
)
each(
    "precision weights of",
    lambda options: tested(THREE.design, weights="precision", **options),
    {"whole": {"hypothesis": "whole"}, "pooled": {"cov_equal": True}},
)
each(
    "standardize",
    partial(tested, hypothesis="group", standardize="week"),
    some("two groups", "three groups", "tall", "site", "age", "keep", "mar", "pseudo-ranks"),
)
each(
    "standardize one of two factors",
    partial(tested, hypothesis="group:week", standardize="side"),
    some("two within factors", "keep, unordered factor", "mar, two within factors"),
)
each(
    "standardize with",
    lambda options: tested(
        THREE.design, **({"hypothesis": "group", "standardize": "week"} | options)
    ),
    {
        "zero": {"hypothesis": "zero"},
        "pooling": {"cov_equal": True},
        "weights": {"weights": "precision"},
    },
)
each(
    "signflip",
    partial(tested, method="signflip", n_resamples=199),
    some("one group", "two groups", "three groups", "factorial", "wide", "site", "age")
    | some("keep", "keep, site", "mar", "pseudo-ranks")
    | {"all sign vectors": Study([7], WEEKS, seed=11).design},
)
each(
    "signflip with",
    lambda options: tested(
        Study([8, 9, 10], WEEKS, seed=12, effect=0.3).design,
        **({"hypothesis": "group", "method": "signflip", "n_resamples": 999} | options),
    ),
    {
        "one contrast within": {},
        "by": {"by": "week"},
        "flat": {"hypothesis": "flat"},
        "pooling": {"hypothesis": "interaction", "cov_equal": True},
        "standardize": {"standardize": "week"},
    },
)

# Estimates

SLOPE = Hypothesis([1, 0, -1], contrasts.polynomial(1))
WITH_THREE_GROUPS = some("three groups", "site", "age", "keep", "keep, site", "keep, age")
WITH_THREE_GROUPS |= some("mar", "mar, site", "mar, age", "pseudo-ranks", "ranks", "ranks, keep")
each("conf_int", lambda build: of_estimate(build().test(SLOPE, method="welch")), WITH_THREE_GROUPS)
each(
    "conf_int of",
    lambda case: of_estimate(TWO.design().test(*case, method="welch")),
    {
        "groups": ["group"],
        "pooled groups": ["group", True],
        "a window": [Hypothesis("group", contrasts.window(2, 8, compare="level"))],
        "a change": [Hypothesis(sub=[-1, 0, 0, 0, 1])],
        "a margin": [Hypothesis.from_matrix(np.eye(1, 10, 4) - np.eye(1, 10, 9), 0.5)],
    },
)


def of_region(method):
    res = TWO.design().test("identical", method=method)
    region = res.conf_region(0.1)
    numbers = {"radius": region.radius, "critical_value": res.critical_value(0.01)}
    return numbers | of_table(region.intervals())


each("conf_region", of_region, METHODS)
each(
    "means",
    lambda build: {"means": build().means},
    {name: build for name, build in DESIGNS.items() if name != "wide"},
)
each("mean_table", lambda build: of_table(build().mean_table("group", 0.2)), WITH_THREE_GROUPS)
each(
    "mean_table of cells",
    lambda build: of_table(build().mean_table(alpha=0.1)),
    some("one group", "two groups", "keep, one group", "mar, one group", "ranks with ties"),
)

# Tables

each("anova_table", lambda build: of_table(build().anova_table(effect_size=True)), COMPLETE)
each(
    "welch anova_table",
    lambda build: of_table(build().anova_table(method="welch")),
    WITH_THREE_GROUPS | some("factorial", "keep, unordered factor", "mar, two within factors"),
)
each("pairwise", lambda build: of_table(build().pairwise("group")), WITH_THREE_GROUPS)
each(
    "simple_effects",
    lambda build: of_table(build().simple_effects("group", by="week")),
    WITH_THREE_GROUPS | some("two groups", "tall", "keep, unordered factor"),
)
each(
    "pairwise with",
    lambda options: of_table(THREE.design().pairwise(**({"factor": "group"} | options))),
    {
        "bonferroni": {"p_adjust": "bonferroni"},
        "fdr": {"p_adjust": "fdr_bh"},
        "pooling": {"cov_equal": True},
        "profiles": {"compare": "profile"},
        "shapes": {"compare": "shape"},
        "pearson": {"compare": "profile", "method": "pearson"},
        "signflip": {"method": "signflip", "n_resamples": 199, "rng": 1},
        "standardize": {"compare": "profile", "standardize": "week"},
        "a within factor": {"factor": "week"},
        "by": {"by": "week"},
    },
)
each(
    "simple_effects with",
    lambda case: of_table(DESIGNS[case[0]]().simple_effects(case[1], **case[2])),
    {
        "a within term": ("three groups", "week", {"by": "group"}),
        "an interaction": ("two within factors", "group:week", {"by": "side"}),
        "a between factor in by": ("factorial", "dose", {"by": "arm"}),
        "a slope": ("age", "age", {"by": "week"}),
        "weights": ("three groups", "group", {"by": "week", "weights": "precision"}),
        "pooling": ("three groups", "group", {"by": "week", "cov_equal": True}),
        "standardize": ("two within factors", "group", {"by": "side", "standardize": "week"}),
    },
)
CALLS["simple_effects with: six groups"] = lambda: of_table(
    SIX.design().simple_effects("group", by="week")
)


def printed_numbers(table):
    """Those in the cells of a table for a paper. Its headings and notes are wording."""
    cells = [str(cell) for row in summarize(table).tables[0].data[1:] for cell in row]
    numbers = re.findall(r"-?\d*\.?\d+", " ".join(cells).replace("−", "-"))
    return {"cells": [float(number) for number in numbers]}


each(
    "summarize",
    lambda table_of: printed_numbers(table_of(THREE.design())),
    {
        "anova_table": lambda design: design.anova_table(),
        "welch anova_table": lambda design: design.anova_table(method="welch"),
        "pairwise": lambda design: design.pairwise("group"),
        "simple_effects": lambda design: design.simple_effects("group", by="week"),
        "mean_table": lambda design: design.mean_table("week"),
        "locations": lambda design: design.locate("group", n_resamples=199, rng=1).table,
    },
)

# Locations

CORRECTIONS = ("max", "cluster", "tfce", "fdr")
RESAMPLINGS = ("signs", "permutation", "bootstrap")
for resampling in RESAMPLINGS:
    with_resampling = partial(located, resampling=resampling)
    each(
        f"locate, {resampling}",
        lambda options, call=with_resampling: call(CURVES.design, **options),
        {correction: {"correction": correction} for correction in CORRECTIONS}
        | {
            "greater": {"alternative": "greater"},
            "less": {"alternative": "less"},
            "less, cluster": {"alternative": "less", "correction": "cluster"},
            "less, fdr": {"alternative": "less", "correction": "fdr"},
        },
    )
    each(
        f"locate, {resampling}",
        with_resampling,
        some("three groups", "site", "age", "keep", "keep, site", "keep, age", "mar", "mar, site")
        | some("pseudo-ranks", "wide")
        | {"keep, two groups": partial(CURVES.design, "keep")}
        | {"site, two groups": partial(CURVES.design, covariates=["site"])},
    )
    each(
        f"locate by, {resampling}",
        partial(with_resampling, over="week", by="side"),
        some("two within factors", "keep, unordered factor", "mar, two within factors"),
    )
    CALLS[f"locate, {resampling}: a slope"] = partial(with_resampling, DESIGNS["age"], "age")
    CALLS[f"locate, {resampling}: keep, cluster"] = partial(
        with_resampling, partial(CURVES.design, "keep"), correction="cluster"
    )
each(
    "locate on a grid",
    lambda correction: located(MAPS.design, correction=correction, adjacency={"row": "line"}),
    {correction: correction for correction in CORRECTIONS},
)
each(
    "locate F",
    lambda correction: located(THREE.design, correction=correction),
    {correction: correction for correction in CORRECTIONS[1:]},
)
each(
    "locate with",
    lambda options: located(SIDES.design, **options),
    {
        "an interaction": {"hypothesis": "group:side"},
        "a within term": {"hypothesis": "side"},
        "a within term, bootstrap": {"hypothesis": "side", "resampling": "bootstrap"},
        "an average": {"over": "week"},
        "a baseline": {"hypothesis": Hypothesis("group", contrasts.baseline(factor="week"))},
        "steps": {"hypothesis": Hypothesis("group", contrasts.successive(factor="week"))},
        "a window": {"hypothesis": Hypothesis("group", contrasts.window(1, 4, factor="week"))},
        "standardize": {"over": "week", "by": "side", "standardize": "side"},
        "alpha and threshold": {"correction": "cluster", "alpha": 0.2, "threshold": 0.2},
        "a cycle": {"over": "week", "correction": "cluster", "adjacency": {"week": "cycle"}},
    },
)
each(
    "locate zero",
    partial(located, hypothesis="zero"),
    some("one group", "keep, one group", "mar, one group")
    | {"all sign vectors": Study([7], WEEKS, seed=11).design},
)
CALLS["locate, permutation: all of them"] = partial(
    located, Study([6, 6], WEEKS, seed=13).design, resampling="permutation", n_resamples=999
)
SKEWED = Study([15, 25], {"time": range(24)}, seed=14, effect=0.5)
each(
    "locate by default",
    partial(located, resampling=None),
    {
        "normal data": CURVES.design,
        "skewed data": partial(SKEWED.design, transform=np.exp),
        "skewed both ways": partial(SKEWED.design, transform=lambda x: np.exp(x) * ([1, -1] * 12)),
        "groups of three": Study([3, 3], WEEKS, seed=15, effect=4).design,
        "groups of five": Study([5, 5], WEEKS, seed=16, effect=2).design,
    },
)
each(
    "locate zero by default",
    partial(located, hypothesis="zero", resampling=None),
    {
        "skewed data": partial(Study([30], {"time": range(24)}, 17).design, transform=np.expm1),
        "five subjects": Study([5], WEEKS, seed=18, effect=4).design,
    },
)

# MNE's objects

ERP = Study([8, 9], {"condition": ["a", "b"], "channel": range(3), "time": range(4)}, seed=19)
INFO = mne.create_info(["Fz", "Cz", "Pz"], 100, "eeg")
TIMES = np.arange(4) / 100


def evoked(x):
    return mne.EvokedArray(x[0], INFO, verbose=False)


def evokeds_with_a_bad_channel():
    evokeds = [evoked(x) for x in ERP.values]
    evokeds[0].info["bads"] = ["Cz"]
    return evokeds


def from_mne(evokeds, **options):
    design = Design.from_mne(evokeds, ERP.groups, **options)
    over = [name for name in design.within if name != "condition"]
    loc = design.locate("group", over, resampling="signs", n_resamples=199, rng=1)
    exported, mask = loc.to_mne()
    return of_test(design.test("identical")) | {"to_mne": exported.data, "mask": mask}


each(
    "from_mne",
    lambda make: from_mne([make(x) for x in ERP.values]),
    {
        "Evoked": evoked,
        "AverageTFR": lambda x: mne.time_frequency.AverageTFRArray(
            INFO, x.swapaxes(0, 1), TIMES, np.array([8.0, 12.0])
        ),
        "Spectrum": lambda x: mne.time_frequency.SpectrumArray(x[0], INFO, np.arange(1.0, 5)),
        "SourceEstimate": lambda x: mne.SourceEstimate(
            x[0], [np.array([0, 3]), np.array([1])], 0, 0.01
        ),
    },
)
CALLS["from_mne: conditions"] = lambda: from_mne(
    {name: [evoked(x[i:]) for x in ERP.values] for i, name in enumerate("ab")}
)
each(
    "from_mne with a bad channel",
    lambda missing: from_mne(evokeds_with_a_bad_channel(), missing=missing),
    {"drop": "drop", "keep": "keep"},
)

# Simulation

MEANS = np.outer([0, 1], np.linspace(0, 1.5, 4))
SCENARIOS = {
    "normal": {},
    "skewed": {"errors": "skewed", "scales": [1, 2]},
    "heavy": {"errors": "heavy"},
    "autoregressive": {"covariance": simulation.autoregressive(0.6)},
    "compound symmetry": {"covariance": simulation.compound_symmetry(0.4)},
    "spiked": {"covariance": simulation.spiked(0.5, 2)},
    "missing": {"missing": 0.1},
    "drop-out": {"missing": simulation.drop_out(0.3, [1, -1])},
}


def scenario(**options):
    return simulation.Scenario([10, 12], 4, means=MEANS, **options)


def rejections(population, *arguments, **options):
    rate = simulation.rejection_rate(population, *arguments, n_simulations=5, rng=1, **options)
    return {"pvalues": rate.pvalues, "rate": rate.rate, "conf_int": rate.conf_int()}


def sample_size():
    found = simulation.sample_size(scenario(), "identical", n_simulations=20, rng=1)
    return {"group_sizes": found.group_sizes, "nobs": found.curve.index} | of_table(found.curve)


def drawn_from_pilot(build):
    population = simulation.Scenario.from_pilot(build())
    return {"first and last subject": population.sample(1)[[0, -1]]}


each("sample", lambda options: {"values": scenario(**options).sample(1)[::5]}, SCENARIOS)
each(
    "rejection_rate",
    lambda case: rejections(scenario(**SCENARIOS[case[0]]), "identical", **case[1]),
    {
        "pearson": ("normal", {}),
        "welch": ("skewed", {"method": "welch"}),
        "signflip": ("heavy", {"method": "signflip", "n_resamples": 99}),
        "keep": ("missing", {}),
        "mar": ("drop-out", {}),
        "drop-out, keep": ("drop-out", {"missing": "keep"}),
    },
)
CALLS["sample_size"] = sample_size
each("from_pilot", drawn_from_pilot, some("two groups", "site", "keep", "mar", "pseudo-ranks"))
