"""Small inputs that raise every code between them, and clean ones that raise none.

Like `calls`, this file uses public names only.
"""

from functools import partial

import mne
import numpy as np
import pandas as pd

from hdrm import Hypothesis, contrasts, datasets, simulation
from hdrm import RepeatedMeasuresDesign as Design

from .studies import Study

WEEKS = {"week": [0, 1, 2, 4, 8]}
TRIAL = Study([12, 12], WEEKS, seed=1, effect=0)
SIDES = Study([12, 12], {"side": ["left", "right"], **WEEKS}, seed=2, effect=0)
X, GROUPS, AGE = TRIAL.values, TRIAL.groups, TRIAL.covariates["age"]
IDS = pd.Index([f"s{i:02d}" for i in range(24)], name="id")
WIDE = pd.DataFrame(X, IDS, pd.Index(WEEKS["week"], name="week"))
NAMED = WIDE.add_prefix("week ")
PEOPLE = pd.DataFrame({"group": GROUPS, **TRIAL.covariates}, IDS)
LONG = WIDE.stack().rename("y").reset_index().join(PEOPLE, on="id")
NUMBERS = LONG["id"].str[1:].astype(int)
WORDS = dict(zip(WEEKS["week"], ["red", "green", "blue", "white", "pink"], strict=True))
COLOURS = LONG.assign(week=LONG["week"].map(WORDS)).sample(frac=1, random_state=0)


def normal(*shape, seed=0):
    return np.random.RandomState(seed).normal(size=shape)


def changed(values, where, new):
    values = np.array(values)
    values[where] = new
    return values


def trial(values=X, **options):
    return Design(values, GROUPS, **({"within": WEEKS} | options))


def from_long(data=LONG, formula="y ~ group * week | id", **options):
    return Design.from_formula(formula, data, **options)


def with_contrast(labels, contrast):
    return trial(within={"week": labels}).test(Hypothesis("group", contrast))


def locate(design, hypothesis="group", **options):
    return design.locate(hypothesis, **({"n_resamples": 99, "rng": 1} | options))


def every_analysis(design):
    factor = design.within[-1]
    design.test()
    design.anova_table()
    design.mean_table()
    design.pairwise("group")
    design.simple_effects("group", by=factor)
    locate(design)


def rated(categories):
    ratings = pd.Categorical.from_codes(np.digitize(LONG["y"], [0, 1]), categories, ordered=True)
    return from_long(LONG.assign(y=ratings))


def with_a_vector_of_ages(age=AGE):
    return Design.from_formula("y ~ group * week | id", LONG.drop(columns="age"), covariates="age")


def with_own_orders():
    return Design.from_groups({"a": NAMED[:8], "b": NAMED.iloc[8:16, ::-1], "c": X[16:]})


def high_values_leave(missing):
    study = Study([40, 40], WEEKS, seed=3)
    values = changed(study.values, (study.values[:, 2] > 1.2, slice(3, None)), np.nan)
    return Design(values, study.groups, within=WEEKS, missing=missing)


def with_unequal_carry_over():
    values = normal(120, 4)
    values[60:] = values[60:].cumsum(axis=1)
    values[::5, 2:] = np.nan
    return Design(values, np.arange(120) // 60, missing="mar")


def with_one_left_at_a_site():
    site = np.where(np.arange(24) < 4, "rare", "common")
    return trial(changed(X, np.s_[1:4, 4], np.nan), missing="mar", covariates=site)


def predicted_from_afar():
    """Those who stay hardly differ at first, so they say little about the slope."""
    leaves = np.arange(40) < 10
    first = normal(40) * np.where(leaves, 1, 0.01)
    second = changed(normal(40, seed=1), leaves, np.nan)
    return Design(np.column_stack([first, second]), missing="mar")


def beyond_all_values():
    first = np.tile([0.0, 1, 2, 3], 10)
    second = np.where(first < 2, 3 * first, np.nan) + 0.01 * normal(40)
    return Design(np.column_stack([first, second]), missing="mar")


def variance_follows_age():
    age = np.tile(np.linspace(1, 3, 12), 2)
    return Design(normal(24, 1000) * age[:, None], GROUPS, covariates={"age": age})


def outlier_in_each_week():
    values = normal(24, 8) + 40 * np.eye(24, 8)
    return Design(values, GROUPS).simple_effects("group", by="measurement", method="pearson")


def with_a_small_steady_group():
    values = normal(30, 100)
    values[:3] *= np.where(np.arange(100) < 20, 0.3, 10)
    values[3:18, :20] += 4
    return Design(values, np.repeat([0, 1, 2], [3, 15, 12]))


def with_many_imputed_values():
    values = normal(24, 100, 6) + 5 * TRIAL.codes[:, None, None]
    values[4:12, 1:] = np.nan
    return Design(values, GROUPS, within=["gene", "visit"], missing="keep")


def with_unordered_conditions():
    values = changed(
        normal(30, 2) + 5 * normal(30, 1, seed=1), ([0, 1, 2, 3], [0, 0, 1, 1]), np.nan
    )
    return Design(values, within={"treatment": ["drug", "placebo"]}, missing="keep")


def long_with(**of_subjects):
    wide = pd.DataFrame(X).assign(id=range(24), **of_subjects)
    return wide.melt(["id", *of_subjects], var_name="t", value_name="y")


def with_two_slopes():
    clusters, inside = np.arange(24).repeat(4), np.tile([-3, -1, 1, 3], 24)
    values = np.random.default_rng(0).normal(size=(96, 3)) + (clusters - inside)[:, None]
    return Design(values, covariates=clusters / 3 + inside, clusters=clusters)


def with_two_outcomes():
    weights = LONG.assign(outcome="weight", y=LONG["y"] + 70)
    return from_long(pd.concat([LONG.assign(outcome="pain"), weights]), aggregate_func="mean")


def evokeds(types=("eeg", "eeg", "eeg"), n=24):
    info = mne.create_info(["A", "B", "C"], 100, list(types))
    return [mne.EvokedArray(x, info, verbose=False) for x in normal(n, 3, 4)]


def with_a_flawed_channel(flaw, **options):
    first, *others = evokeds()
    flaw(first)
    return Design.from_mne([first, *others], GROUPS, **options)


def mark_as_bad(evoked):
    evoked.info["bads"] = ["B"]


def simulate(function, scales):
    scenario = simulation.Scenario([6, 20], 200, means=[[1], [0]], scales=scales)
    function(scenario, "identical", standardize="measurement", n_simulations=5, rng=1)


OUTLIER = changed(X, 0, X[0] + [30, -30, 30, -30, 30])
SWAMPED = X * [1, 1, 1, 1, 100]
CONSTANT = changed(X, np.s_[:, 0], 0)
UNEQUAL = X * np.where(GROUPS == "a", 8, 1)[:, None]
SKEWED = np.exp(normal(40, 40)) - np.exp(0.5)
UNCLEAR_DATES = {"day": ["01/01/2024", "02/01/2024", "03/01/2024", "04/02/2024", "05/03/2024"]}
MANY_GROUPS = Study([4] * 12, WEEKS, seed=4)

CLEAN = {
    "array": lambda: every_analysis(trial()),
    "wide frame": lambda: every_analysis(Design(WIDE, PEOPLE["group"][::-1])),
    "long frame": lambda: every_analysis(from_long()),
    "two within factors": lambda: every_analysis(SIDES.design()),
    "covariates": lambda: every_analysis(from_long(covariates=["age", "site"])),
    "keep": lambda: every_analysis(TRIAL.design("keep")),
    "mar": lambda: every_analysis(TRIAL.design("mar")),
    "ranks": lambda: every_analysis(trial().ranked()),
    "many measurements": lambda: every_analysis(Design(normal(24, 200), GROUPS)),
    "groups by name": lambda: Design.from_groups({"a": WIDE[:12], "b": WIDE[12:]}).test(),
    "income": lambda: from_long(datasets.load_income(), "growth ~ region * year | state").test(),
    "crossed between factors": lambda: from_long(formula="y ~ group * site * week | id"),
    "ratings in order": partial(rated, ["low", "medium", "high"]),
    "pooling equal variances": lambda: Design(normal(24, 5), GROUPS).test(cov_equal=True),
    "weights": lambda: Study([12] * 3, WEEKS, 5).design().test("group", weights="precision"),
    "standardize": lambda: trial(SWAMPED).test("group", standardize="week"),
    "signflip": lambda: trial().test(method="signflip", n_resamples=99, rng=1),
    "trend over amounts": partial(
        with_contrast, ["1h", "2h", "1d", "2d", "1w"], contrasts.polynomial(1)
    ),
    "clusters": lambda: locate(trial(), correction="cluster"),
    "permutations": lambda: locate(Design(normal(24, 5), GROUPS), resampling="permutation"),
    "skewed, by default": lambda: locate(Design(SKEWED), "zero"),
    "profiles": lambda: trial().plot_profiles(),
    "plot of gaps": lambda: TRIAL.design("keep").plot_gaps(),
    "plot of diagnostics": lambda: trial().plot_diagnostics(),
    "evokeds": lambda: locate(Design.from_mne(evokeds(), GROUPS)).to_mne(),
    "a trigger channel": lambda: Design.from_mne(evokeds(["eeg", "eeg", "stim"])),
    "a bad channel, kept": partial(with_a_flawed_channel, mark_as_bad, missing="keep"),
    "simulation": partial(simulate, simulation.rejection_rate, 1),
}

FLAWED = {
    # Tables that are not what they seem
    "a column of ids": lambda: Design(NAMED.assign(id=range(24))),
    "a column of totals": lambda: Design(NAMED.assign(total=X.sum(axis=1))),
    "a column of group codes": lambda: Design(NAMED.assign(g=TRIAL.codes), GROUPS),
    "a column of ages": lambda: Design(NAMED.assign(age=AGE)),
    "a column of ids in a group": lambda: Design.from_groups(
        {"a": NAMED[:12].assign(id=range(12)), "b": NAMED[12:].assign(id=range(12))}
    ),
    "a row of means": lambda: Design(np.vstack([X, X.mean(axis=0)])),
    "a subject called Total": lambda: from_long(LONG.replace({"id": {"s23": "Total"}})),
    "a long table as endog": lambda: Design(LONG[["week", "y"]].assign(id=NUMBERS)),
    "subjects in columns": lambda: Design(WIDE.T),
    "an id twice": lambda: Design(WIDE.rename({"s01": "s00"})),
    "a subject twice": lambda: trial(changed(X, 1, X[0])),
    "-999 among the values": lambda: trial(changed(X, (3, 2), -999)),
    "-999 in a covariate": lambda: trial(covariates={"age": changed(AGE, 3, -999)}),
    "a group called n/a": lambda: Design(X, np.repeat(["a", "b", "n/a"], 8)),
    "groups in two cases": lambda: Design(X, np.repeat(["a", "b", "B"], 8)),
    "times that differ by rounding": lambda: from_long(
        LONG.assign(week=LONG["week"].replace({4: 2 + 1e-14}))
    ),
    "ratings by the alphabet": partial(rated, ["high", "low", "medium"]),
    # Formulas and covariates
    "two within factors and no groups": lambda: from_long(
        LONG.assign(id=NUMBERS % 12, side=NUMBERS // 12), "y ~ side * week | id"
    ),
    "ids that restart in each group": lambda: from_long(LONG.assign(id=NUMBERS % 12)),
    "added between factors": lambda: from_long(formula="y ~ site + group * week | id"),
    "ids that restart at each site, aggregated": lambda: from_long(
        LONG.assign(id=NUMBERS // 2).drop(columns="age"), aggregate_func="mean"
    ),
    "ids as a covariate": lambda: trial(covariates={"id": range(24)}),
    "a covariate of numerals": lambda: trial(covariates={"site": ["1", "2", "3"] * 8}),
    "the baseline as a covariate too": lambda: trial(covariates={"baseline": X[:, 0]}),
    "two outcomes, aggregated": with_two_outcomes,
    "twelve doses as a factor": lambda: Design.from_formula(
        "y ~ dose * t | id", long_with(dose=np.arange(24) // 2)
    ),
    "a slope nested in groups": lambda: Design.from_formula(
        "y ~ g / age + t | id", long_with(g=np.arange(24) % 2, age=AGE)
    ),
    "a sequence as a covariate": lambda: Design(
        X[:, :2] + 5 * np.eye(2)[np.arange(24) // 14], covariates=np.arange(24) < 14
    ),
    "slopes that differ inside clusters": with_two_slopes,
    # Matching by label or by position
    "keys that are row numbers or labels": lambda: Design(
        X, pd.Series(GROUPS, np.arange(24)[::-1]), covariates=dict(enumerate(AGE))
    ),
    "groups with rows to spare": lambda: Design(pd.DataFrame(X[:20]), pd.Series(GROUPS)),
    "indexes that differ": lambda: Design(
        X, PEOPLE["group"], covariates=PEOPLE["age"].set_axis("x" + IDS)
    ),
    "indexes in two orders": lambda: Design(X, PEOPLE["group"], covariates=PEOPLE["age"][::-1]),
    "one table of covariates without ids": lambda: Design.from_groups(
        {"a": X[:12], "b": X[12:]}, covariates=pd.DataFrame({"age": AGE})
    ),
    "a vector of covariates without ids": with_a_vector_of_ages,
    "one group without labels": with_own_orders,
    "new labels that overlap the old": lambda: Design(WIDE, within={"week": [1, 2, 3, 4, 5]}),
    "a contrast with other labels": lambda: trial().test(Hypothesis(pd.Series({"x": 1, "y": -1}))),
    "an adjacency without labels": lambda: locate(
        from_long(COLOURS), correction="cluster", adjacency=np.eye(5, k=1)
    ),
    "a spacing without labels": lambda: from_long(COLOURS).test(
        Hypothesis("group", contrasts.polynomial(spacing=[0, 1, 2, 4, 8]))
    ),
    # The order of levels
    "steps between words": lambda: from_long(COLOURS).test(
        Hypothesis("group", contrasts.successive())
    ),
    "a trend over days or months": partial(
        with_contrast, UNCLEAR_DATES["day"], contrasts.polynomial(1)
    ),
    "a trend up to week 99": partial(with_contrast, [0, 1, 2, 3, 99], contrasts.polynomial(1)),
    "profiles over days or months": lambda: trial(within=UNCLEAR_DATES).plot_profiles(),
    "clusters over days or months": lambda: locate(
        trial(within=UNCLEAR_DATES), correction="cluster"
    ),
    "a window from a day or a month": partial(
        with_contrast,
        pd.date_range("2024-01-01", periods=5, freq="MS"),
        contrasts.window("02/03/2024"),
    ),
    "a window from minutes or months": partial(
        with_contrast, ["1h", "1d", "1w", "8w", "20w"], contrasts.window("1m")
    ),
    # Missing values
    "an incomplete subject": lambda: trial(changed(X, (0, 1), np.nan)),
    "many incomplete subjects": lambda: TRIAL.design("drop"),
    "an empty subject, kept": lambda: trial(changed(X, 0, np.nan), missing="keep"),
    "a week without values": lambda: from_long(LONG.assign(y=LONG["y"].mask(LONG["week"] == 8))),
    "a row without a week": lambda: from_long(
        LONG.assign(week=LONG["week"].mask(LONG.index == 3)), missing="keep"
    ),
    "high values leave, keep": partial(high_values_leave, "keep"),
    "mixed units, keep": lambda: Design(
        changed(normal(24, 50) * np.logspace(-6, 6, 50), np.s_[::5, ::3], np.nan), missing="keep"
    ),
    "unordered conditions, keep": with_unordered_conditions,
    "mar with a whole side missing": lambda: Design(
        changed(SIDES.values, np.s_[::6, 1], np.nan), GROUPS, within=SIDES.within, missing="mar"
    ),
    "mar over shuffled words": lambda: from_long(COLOURS[3:], missing="mar"),
    "mar over listed words": lambda: trial(
        TRIAL.with_missing_values(), within={"week": list(WORDS.values())}, missing="mar"
    ),
    "mar with unequal carry-over": with_unequal_carry_over,
    "mar with one left at a site": with_one_left_at_a_site,
    "mar far from those seen": predicted_from_afar,
    "mar beyond all values": beyond_all_values,
    # Hypotheses and tests
    "a rounded matrix": lambda: trial().test(
        Hypothesis("group", np.pad((np.eye(3) - 1 / 3).round(4), [(0, 0), (0, 2)]))
    ),
    "an outlier": lambda: trial(OUTLIER).test(),
    "a measurement in other units": lambda: trial(SWAMPED).test(),
    "pooling unequal variances": lambda: trial(UNEQUAL).test(cov_equal=True),
    "variance that follows age": lambda: variance_follows_age().test("identical"),
    "pooling over age": lambda: variance_follows_age().test("identical", cov_equal=True),
    "a slope of six": lambda: Design(normal(6, 4), covariates={"age": range(6)}).test("age"),
    "ranks against zero": lambda: trial().ranked().test("zero"),
    "ranks of unequal variances": lambda: (
        Design((normal(23, 18, seed=5) + 1.5 * normal(23, 1, seed=6)) * np.tile([1, 4], 9))
        .ranked()
        .test("flat")
    ),
    "a confidence level as alpha": lambda: trial().test("group", method="welch").conf_int(0.95),
    "weights for many small groups": lambda: MANY_GROUPS.design().test(
        "group", weights="precision"
    ),
    "standardizing skewed data": lambda: Design(SKEWED).test("zero", standardize="measurement"),
    "standardizing unequal variances": lambda: Design(
        normal(24, 300) * np.where(GROUPS == "a", 4, 1)[:, None], GROUPS
    ).test("group", standardize="measurement"),
    # Tables of tests
    "an outlier in anova_table": lambda: trial(OUTLIER).anova_table(),
    "an outlier in pairwise": lambda: trial(OUTLIER).pairwise("group", by="week"),
    "other units in pairwise": lambda: trial(SWAMPED).pairwise("group", compare="profile"),
    "pooling in simple_effects": lambda: trial(UNEQUAL).simple_effects("group", True, by="week"),
    "weights in simple_effects": lambda: MANY_GROUPS.design().simple_effects(
        "group", by="week", weights="precision"
    ),
    "a factor with one level": lambda: Design(X, {"group": GROUPS, "study": 1}).anova_table(),
    "rows that sum to zero": lambda: trial(X - X.mean(axis=1, keepdims=True)).anova_table(),
    "a constant week in simple_effects": lambda: trial(CONSTANT).simple_effects("group", by="week"),
    "a constant week, standardized": lambda: trial(CONSTANT).anova_table(standardize="week"),
    "pearson with few subjects": lambda: Study([6, 6], WEEKS, 6, 3).design().anova_table(),
    "an outlier in each row": outlier_in_each_week,
    "a cap that hides clear rows": lambda: with_a_small_steady_group().simple_effects(
        "group", by="measurement"
    ),
    # Locations
    "locating with three subjects": lambda: locate(Design(X[:3]), "zero"),
    "locating with few resamples": lambda: locate(trial(), n_resamples=9),
    "fdr with few resamples": lambda: locate(trial(), correction="fdr", n_resamples=9),
    "a constant location": lambda: locate(trial(CONSTANT)),
    "contrasts on both factors": lambda: locate(
        SIDES.design(),
        Hypothesis("group", [contrasts.baseline(factor="week"), contrasts.baseline(factor="side")]),
    ),
    "sign flips of skewed data": lambda: locate(Design(SKEWED), "zero", resampling="signs"),
    "skewed both ways, by default": lambda: locate(Design(SKEWED * ([1, -1] * 20)), "zero"),
    "skewed both ways, sign flips": lambda: locate(
        Design(SKEWED * ([1, -1] * 20)), "zero", resampling="signs"
    ),
    "findings in a few skewed values": lambda: locate(
        Design(np.exp(normal(10, 2, seed=1)) + 3), "zero"
    ),
    "a table of three subjects": lambda: Design(X[:3]).pairwise("measurement"),
    "a table of few ranks": lambda: (
        Design(normal(12, 5) + 2 * (np.arange(12) < 6)[:, None], np.arange(12) < 6)
        .ranked()
        .simple_effects("group", by="measurement")
    ),
    "pooling a group of three": lambda: Design(
        np.r_[-1, 0, 1, normal(40)][:, None], np.arange(43) < 3
    ).test("group", cov_equal=True, method="welch"),
    "permuting unequal variances": lambda: locate(trial(UNEQUAL), resampling="permutation"),
    "rotating light tails": lambda: locate(
        Design(np.random.RandomState(0).uniform(0, 2, (12, 200))), "zero", resampling="rotation"
    ),
    "bootstrapping rare events": lambda: locate(
        Design(changed(np.full((26, 10), -0.3), np.s_[:2], 0.7)), "zero", resampling="bootstrap"
    ),
    "permuting imputed values": lambda: locate(
        with_many_imputed_values(), over="gene", resampling="permutation"
    ),
    "ranks that do not overlap": lambda: (
        Design(normal(12, 3) + 9 * (np.arange(12) < 6)[:, None], np.arange(12) < 6)
        .ranked()
        .mean_table("group")
    ),
    "a level in by": lambda: Design(normal(24, 3), GROUPS).test("group", by={"measurement": 0}),
    "predicting beyond the data": lambda: (
        Design(normal(40, 4), covariates={"age": np.arange(40) % 9}).fit().predict({"age": 20})
    ),
    "a ratio as a margin": lambda: (
        Design(np.exp(normal(24, 3)), GROUPS)
        .logged()
        .test("group", alternative="less", margin=1.25)
    ),
    "a mean that leans on the reference": lambda: (
        Design(changed(normal(240, 2), np.s_[::2, 1], np.nan), np.arange(240) // 40, missing="mar")
        .with_drop_out(reference=0)
        .mean_table("measurement")
    ),
    # MNE's objects
    "an absent channel": partial(with_a_flawed_channel, lambda evoked: evoked.drop_channels("B")),
    "a bad channel": partial(with_a_flawed_channel, mark_as_bad),
    "EEG beside MEG": lambda: Design.from_mne(evokeds(["eeg", "eeg", "mag"])),
    "one Evoked with a baseline": lambda: Design.from_mne(
        [evokeds()[0].apply_baseline((0, 0.01)), *evokeds()[1:]]
    ),
    "exporting F": lambda: locate(Design.from_mne(evokeds(), np.arange(24) % 3)).to_mne(),
    "exporting ranks": lambda: locate(Design.from_mne(evokeds(), GROUPS).ranked()).to_mne(),
    # Simulation
    "power with biased standardizing": partial(simulate, simulation.rejection_rate, [4, 1]),
    "sample size with biased standardizing": partial(simulate, simulation.sample_size, [4, 1]),
}

INPUTS = {f"clean: {name}": call for name, call in CLEAN.items()} | FLAWED
