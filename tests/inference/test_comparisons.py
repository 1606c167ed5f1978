"""`locate` with pairs of levels, and with between factors among the locations."""

import itertools
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage, optimize, stats

from hdrm import HDRMError, Hypothesis, contrasts
from hdrm import RepeatedMeasuresDesign as Design
from hdrm._inference.resampling import draws
from hdrm._inference.resampling.sign_flips import SignFlips
from hdrm._inference.signs import Signs, unpack
from tests import literal_comparisons as literal
from tests.inference.test_locate import literal_tfce
from tests.support import codes_of, quiet, warns

CORRECTIONS = ["max", "cluster", "tfce", "fdr", "tdp"]
METHODS = ["signs", "permutation", "bootstrap", "rotation"]


def groups_of(*sizes):
    return np.arange(len(sizes)).repeat(sizes)


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def all_pairs(n_groups, n_slopes=0):
    unit = np.eye(n_groups, n_groups + n_slopes)
    return np.array([a - b for a, b in itertools.combinations(unit, 2)])


@pytest.fixture
def drawn(monkeypatch):
    """Each set of resamples that is made, as (resamples, subjects) of signs or of sources."""
    made, draw, pack = [], draws.Draws._draw, Signs.packed

    def keep_sources(self, rows_for):
        draw(self, rows_for)
        made.append(self.sources)

    def keep_signs(self):
        packed = pack(self)
        made.append(unpack(packed, self._n_subjects))
        return packed

    monkeypatch.setattr(draws.Draws, "_draw", keep_sources)
    monkeypatch.setattr(Signs, "packed", keep_signs)
    return made


def largest_mass(t, height, structure=None):
    """Over clusters of one sign."""
    masses = [0]
    for side in (t, -t):
        labels, n = ndimage.label(side > height, structure)
        masses += [side[labels == label].sum() for label in range(1, n + 1)]
    return max(masses)


def assert_literal(locate, observed, kinds):
    """Every correction and alternative. `observed` is t, as (rows, locations)."""
    loc = locate()
    np.testing.assert_allclose(loc.table["estimate"] / loc.table["se"], observed.ravel())
    f, maxima = observed.ravel() ** 2, literal.null_distribution(kinds, lambda t: (t**2).max())
    np.testing.assert_allclose(loc.null_distribution, maxima)
    n_as_large = (maxima >= f[:, None] * (1 - 1e-9)).sum(axis=1)
    np.testing.assert_allclose(loc.table["pvalue_adj"], (1 + n_as_large) / (1 + len(maxima)))

    below = literal.null_distribution(kinds, lambda t: min(t.min(), 0) ** 2)
    np.testing.assert_allclose(locate(alternative="less").null_distribution, below)

    loc = locate(correction="cluster")
    height = loc.cluster_threshold**0.5
    masses = literal.null_distribution(kinds, lambda t: max(largest_mass(r, height) for r in t))
    np.testing.assert_allclose(loc.null_distribution, masses)

    loc = locate(correction="tfce")
    np.testing.assert_allclose(loc.table["score"], np.hstack([*map(literal_tfce, observed)]))
    scores = literal.null_distribution(kinds, lambda t: max(literal_tfce(r).max() for r in t))
    np.testing.assert_allclose(loc.null_distribution, scores)

    loc = locate(correction="tdp", alpha=0.25)
    dof = optimize.brentq(lambda dof: stats.f.sf(loc.cluster_threshold, 1, dof) - 0.05, 0.1, 1e4)
    scores = literal.null_distribution(kinds, lambda t: 1 / literal.pivot(stats.f.sf(t**2, 1, dof)))
    np.testing.assert_allclose(loc.null_distribution, np.log(scores), rtol=1e-6)
    slope, pvalues = 1 / scores[-((len(scores) + 1) // 4)], stats.f.sf(f, 1, dof)
    assert loc.true_discoveries() == literal.true_discoveries(pvalues, slope, len(f))

    pooled = [
        (1 + (maps.ravel() ** 2 >= f[:, None] * (1 - 1e-9)).sum(axis=1)) / (1 + maps.size)
        for maps in kinds
    ]
    expected = np.max([*map(stats.false_discovery_control, pooled)], axis=0)
    np.testing.assert_allclose(locate(correction="fdr").table["pvalue_adj"], expected)


@quiet
@pytest.mark.parametrize("method", METHODS[:3])
@pytest.mark.parametrize(
    ("sizes", "n_slopes", "variant"),
    [
        ((7, 9, 8, 6), 0, ""),
        ((5, 9, 8), 0, ""),
        ((7, 9, 8), 0, "cov_equal"),
        ((7, 9, 8), 1, ""),
        ((9, 11, 10), 0, "missing"),
        ((9, 11, 10), 1, "missing"),
    ],
)
def test_every_resample_of_every_pair_is_a_literal_refit(drawn, method, sizes, n_slopes, variant):
    codes, cov_equal = groups_of(*sizes), variant == "cov_equal"
    x = normal(len(codes), 4) * (1 + codes[:, None]) + np.outer(codes == 1, [0, 3, 3, 0])
    if variant == "missing":
        x[[0, 3, 12, 3, 25], [0, 0, 0, 1, 2]] = np.nan
    age = normal(len(codes), n_slopes, seed=1) + codes[:, None]
    design = Design(x, codes, covariates={"age": age[:, 0]} if n_slopes else None, missing="keep")

    def locate(**options):
        options |= {"resampling": method, "cov_equal": cov_equal, "n_resamples": 19, "rng": 1}
        return design.locate("group", pairs=True, **options)

    if method == "permutation" and variant == "missing":
        with pytest.raises(HDRMError, match="would mix the groups of several comparisons"):
            locate()
        return
    locate()
    z, rows = np.column_stack([np.eye(len(sizes))[codes], age]), all_pairs(len(sizes), n_slopes)
    if method == "signs":
        is_small = min(sizes) < 6 or n_slopes
        kinds = literal.flipped(x, z, rows, drawn[0], is_small, cov_equal=cov_equal)
    elif method == "permutation":
        kinds = literal.permuted(x, z, rows, drawn[0], cov_equal=cov_equal)
    else:
        kinds = literal.bootstrapped(x, z, rows, drawn[0], codes, cov_equal=cov_equal)
    observed = np.array([literal.t_map(x, z, row, cov_equal=cov_equal) for row in rows])
    assert_literal(locate, observed, kinds)


@quiet
def test_pairs_of_groups_in_clusters_are_literal_refits(drawn):
    clusters = np.arange(15).repeat(3)
    codes = clusters // 5
    x = normal(45, 4) + normal(15, 4, seed=1)[clusters]
    design = Design(x, codes, clusters=clusters)

    def locate(**options):
        return design.locate("group", pairs=True, n_resamples=19, rng=1, **options)

    locate()
    z, rows = np.eye(3)[codes], all_pairs(3)
    kinds = literal.flipped(x, z, rows, drawn[0][:, clusters], True, clusters=clusters)
    observed = np.array([literal.t_map(x, z, row, clusters=clusters) for row in rows])
    assert_literal(locate, observed, kinds)
    with pytest.raises(HDRMError, match="break up the clusters"):
        locate(resampling="bootstrap")


@quiet
def test_the_slopes_of_groups_against_a_reference_are_literal_refits(drawn):
    codes = groups_of(9, 8, 10)
    age, x = normal(27, seed=1), normal(27, 4)
    design = Design(x, codes, covariates={"age": age}, interactions="group:age")

    def locate(**options):
        options |= {"resampling": "signs", "n_resamples": 19, "rng": 1}
        return design.locate("group:age", reference=1, **options)

    assert locate().table.index[::4].tolist() == [(0, 1, 0), (2, 1, 0)]
    z = np.hstack([np.eye(3)[codes], np.eye(3)[codes] * age[:, None]])
    rows = np.array([[0, 0, 0, 1.0, -1, 0], [0, 0, 0, 0, -1, 1]])
    observed = np.array([literal.t_map(x, z, row) for row in rows])
    assert_literal(locate, observed, literal.flipped(x, z, rows, drawn[0], True))

    by_group = design.locate("age", over=["group", "measurement"], n_resamples=9).table
    slopes = np.linalg.lstsq(z, x, rcond=None)[0][3:]
    np.testing.assert_allclose(by_group["estimate"], slopes.ravel())


@quiet
def test_pairs_of_conditions_in_each_group_are_literal_refits(drawn):
    codes = groups_of(7, 9)
    x = normal(16, 3, 4)
    design = Design(x, codes, within=["condition", "time"])

    def locate(**options):
        options |= {"resampling": "signs", "n_resamples": 19, "rng": 1}
        return design.locate("condition", ["group", "time"], pairs=True, **options)

    assert locate().table.index.names == ["first", "second", "group", "time"]
    z, differences = np.eye(2)[codes], [x[:, a] - x[:, b] for a, b in [(0, 1), (0, 2), (1, 2)]]
    observed = np.array([literal.t_map(d, z, row) for d in differences for row in np.eye(2)])
    maps = np.hstack([literal.flipped(d, z, np.eye(2), drawn[0], False)[0] for d in differences])
    assert_literal(locate, observed, [maps])


@quiet
@pytest.mark.parametrize("cov_equal", [False, True])
@pytest.mark.parametrize(
    ("sizes", "n_slopes"), [((3, 3, 3), 0), ((3, 12, 5, 4), 0), ((4, 6, 5), 1)]
)
def test_rotations_have_the_joint_distribution_of_the_literal_ones(sizes, n_slopes, cov_equal):
    codes, n = groups_of(*sizes), 4000
    x = normal(len(codes), 3) * np.where(codes == 0, 3, 1)[:, None]
    x[codes == 1, :2] += 5
    age = normal(len(codes), n_slopes, seed=1) + codes[:, None]
    design = Design(x, codes, covariates={"age": age[:, 0]} if n_slopes else None)
    options = {"resampling": "rotation", "cov_equal": cov_equal, "n_resamples": n, "rng": 1}
    z, rows = np.column_stack([np.eye(len(sizes))[codes], age]), all_pairs(len(sizes), n_slopes)
    kinds = literal.rotated(x, z, rows, codes, n, cov_equal)
    for alternative, score in (("two-sided", np.abs), ("greater", lambda t: t.clip(0))):
        loc = design.locate("group", pairs=True, alternative=alternative, **options)
        expected = literal.null_distribution(kinds, lambda t, score=score: score(t).max() ** 2)
        assert stats.ks_2samp(loc.null_distribution, expected).pvalue > 0.001


@quiet
@pytest.mark.parametrize("correction", CORRECTIONS)
def test_rotations_of_pairs_do_not_depend_on_the_tiles(monkeypatch, correction):
    x = ndimage.gaussian_filter1d(normal(12, 30), 3)
    design = Design(x, groups_of(3, 4, 5))
    options = {"pairs": True, "correction": correction, "n_resamples": 99, "rng": 1}
    whole = design.locate("group", **options)
    monkeypatch.setattr("hdrm._inference.resampling.sweep._TILE_SIZE", 7)
    in_tiles = design.locate("group", **options)
    assert whole.resampling == "rotation"
    np.testing.assert_allclose(in_tiles.null_distribution, whole.null_distribution)


@quiet
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("correction", CORRECTIONS)
def test_one_pair_gives_the_result_of_its_contrast(method, correction):
    design = Design(normal(13, 2, 9) + np.arange(9) / 6, groups_of(5, 8), within=["side", "t"])
    options = {"resampling": method, "correction": correction, "n_resamples": 199, "rng": 3}
    cases = [("group", {"pairs": True}), ("group", {"reference": 1})]
    if method != "permutation":
        cases.append(("side", {"pairs": True}))
    for term, comparison in cases:
        plain = design.locate(term, "t", **options)
        paired = design.locate(term, "t", **comparison, **options)
        pd.testing.assert_frame_equal(paired.table.droplevel(["first", "second"]), plain.table)
        np.testing.assert_allclose(paired.null_distribution, plain.null_distribution, atol=1e-12)


@quiet
@pytest.mark.parametrize("variant", ["plain", "ranked", "mar", "covariate", "mar and covariate"])
def test_the_rows_are_those_of_pairwise(variant):
    codes, x = groups_of(12, 14, 13), normal(39, 5).cumsum(axis=1)
    if "mar" in variant:
        x[::5, 3:] = np.nan
    covariates = {"age": normal(39, seed=1)} if "covariate" in variant else None
    design = Design(x, codes, within="week", covariates=covariates, missing="mar")
    design = design.ranked() if variant == "ranked" else design
    table = design.locate("group", pairs=True, n_resamples=9).table
    expected = design.pairwise("group", by="week", method="welch")
    expected = expected.reorder_levels(table.index.names).loc[table.index]
    np.testing.assert_allclose(table["estimate"], expected["difference"])
    np.testing.assert_allclose(table[["se", "pvalue"]], expected[["se", "pvalue"]])


@quiet
def test_a_pair_may_be_tested_jointly_over_other_factors():
    sex, arm = np.arange(36) % 2, np.arange(36) // 12
    x, options = normal(36, 3, 4), {"n_resamples": 9, "rng": 1}
    design = Design(x, pd.DataFrame({"sex": sex, "arm": arm}), within=["angle", "t"])
    for by in ("angle", "sex"):
        table = design.locate("arm", "t", by=by, pairs=True, **options).table
        for left_out, pair in enumerate([(1, 2), (0, 2), (0, 1)]):
            kept = arm != left_out
            groups = pd.DataFrame({"sex": sex[kept], "arm": arm[kept]})
            alone = Design(x[kept], groups, within=["angle", "t"]).locate(
                "arm", "t", by=by, **options
            )
            columns = ["statistic", "pvalue"]
            pd.testing.assert_frame_equal(table.xs(pair)[columns], alone.table[columns])
    scaled = Design(x * [[1], [100], [0.01]], arm, within=["angle", "t"])
    tables = [
        each.locate("group", "t", standardize="angle", pairs=True, **options).table
        for each in (scaled, Design(x, arm, within=["angle", "t"]))
    ]
    pd.testing.assert_frame_equal(*tables)


@quiet
@pytest.mark.parametrize(
    ("sizes", "is_skewed", "most"),
    [((3, 3, 3), False, 0.1), ((4, 12, 12), False, 0.1), ((8, 25, 15), True, 0.15)],
)
def test_a_null_pair_holds_its_level_beside_a_group_that_differs(sizes, is_skewed, most):
    rng, codes, n_false = np.random.default_rng(0), groups_of(*sizes), 0
    for _ in range(150):
        x = rng.normal(size=(len(codes), 10))
        x = (np.exp(x) - np.exp(0.5) if is_skewed else x) * np.where(codes == 0, 3, 1)[:, None]
        x[codes == 2] += 20
        loc = Design(x, codes).locate("group", pairs=True, n_resamples=99, rng=rng)
        n_false += loc.table["pvalue_adj"].xs((0, 1)).min() <= 0.05
    assert n_false / 150 <= most


@quiet
def test_the_order_of_over_changes_no_number():
    sex, arm = np.arange(36) % 2, np.arange(36) // 12
    x = normal(36, 6) + np.outer(arm, np.arange(6) > 2)
    design = Design(x, pd.DataFrame({"sex": sex, "arm": arm}), within="t")
    options = {"reference": 0, "correction": "cluster", "n_resamples": 199, "rng": 1}
    first, second = (design.locate("arm", over, **options) for over in (["sex", "t"], ["t", "sex"]))
    swapped = second.table.swaplevel("sex", "t").sort_index()
    pd.testing.assert_frame_equal(
        swapped.drop(columns="cluster"), first.table.drop(columns="cluster")
    )
    assert len(first.regions)
    pd.testing.assert_frame_equal(second.regions, first.regions, check_like=True)
    t = stats.ttest_ind(x[(sex == 1) & (arm == 2)], x[(sex == 1) & (arm == 0)], equal_var=False)
    np.testing.assert_allclose(first.table.loc[(2, 0, 1), "pvalue"], t.pvalue)

    averaged = design.locate("arm", over="sex", n_resamples=9).table
    expected = design.simple_effects("arm", by="sex", method="welch")
    np.testing.assert_allclose(averaged["pvalue"], expected["pvalue"])


@quiet
@pytest.mark.parametrize("is_grid", [False, True])
def test_clusters_run_along_a_between_factor_only_if_it_is_a_grid(drawn, is_grid):
    codes = groups_of(7, 7, 7)
    dose = pd.Series(pd.Categorical(10 * codes + 10, ordered=is_grid), name="dose")
    x = normal(21, 5) + 3 * (np.arange(5) > 1)
    loc = Design(x, dose, within="t").locate(
        "zero", ["t", "dose"], correction="cluster", resampling="signs", n_resamples=99, rng=1
    )
    assert loc.regions["size"].tolist() == ([9] if is_grid else [3, 3, 3])
    kinds = literal.flipped(x, np.eye(3)[codes], np.eye(3), drawn[0], False)
    joins = [[0, is_grid, 0], [1, 1, 1], [0, is_grid, 0]]
    height = loc.cluster_threshold**0.5
    masses = literal.null_distribution(kinds, lambda t: largest_mass(t, height, joins))
    np.testing.assert_allclose(loc.null_distribution, masses)


@quiet
@pytest.mark.parametrize("alternative", ["two-sided", "greater"])
def test_sharing_the_means_of_groups_changes_no_maximum(monkeypatch, alternative):
    codes = groups_of(6, 9, 7, 8)
    x = normal(30, 2500) * 10.0 ** codes[:, None]
    x[codes < 2, 7] = 1
    options = {"pairs": True, "alternative": alternative, "resampling": "signs", "rng": 1}
    shared = Design(x, codes).locate("group", n_resamples=99, **options)
    monkeypatch.setattr(SignFlips, "for_maxima_of_all", lambda *_: None)
    apart = Design(x, codes).locate("group", n_resamples=99, **options)
    np.testing.assert_allclose(shared.null_distribution, apart.null_distribution)


@quiet
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("correction", ["max", "fdr"])
def test_blocks_give_what_memory_gives(method, correction):
    x, codes = normal(21, 3, 500), groups_of(6, 7, 8)
    x[codes < 2, 1, 300] = 0
    options = {"resampling": method, "correction": correction, "n_resamples": 64, "rng": 1}
    in_memory, in_blocks = (
        Design(values, codes).locate("group", pairs=True, **options)
        for values in (x, da.from_array(x, (21, 3, 200)))
    )
    pd.testing.assert_frame_equal(in_blocks.table, in_memory.table)
    np.testing.assert_allclose(in_blocks.null_distribution, in_memory.null_distribution)


def test_a_pair_keeps_its_test_where_a_third_group_has_too_few_values():
    x, codes = normal(30, 4), groups_of(10, 10, 10)
    x[20:25, 0] = x[24:29, 2] = np.nan
    design, changes = Design(x, codes, missing="keep"), Hypothesis("group", contrasts.baseline())
    with warns("not_tested", match=r"\(0, 2, 2\), \(1, 2, 2\)"):
        table = design.locate(changes, pairs=True, rng=1).table
    change = x[:, 2] - x[:, 0]
    expected = stats.ttest_ind(change[:10], change[10:20], equal_var=False).pvalue
    assert table.loc[(0, 1, 2), "pvalue"] == pytest.approx(expected)


def test_the_checks_look_at_the_last_group_too():
    x, codes = normal(100, 60), groups_of(25, 25, 25, 25)
    assert Design(x, codes).locate("group", reference=0, n_resamples=99).resampling == "signs"
    skewed = np.vstack([x[:75], 2 * np.exp(x[75:])])
    design = Design(skewed, codes)
    assert "skewed" in codes_of(design.locate, "group", reference=0, resampling="signs", rng=1)
    with warns():
        assert design.locate("group", reference=0, n_resamples=99).resampling == "bootstrap"


@quiet
def test_skewed_means_of_small_groups_rarely_give_a_false_finding_without_a_warning():
    rng, codes, n_silent = np.random.default_rng(0), groups_of(6, 6, 6), 0
    for _ in range(300):
        x = np.exp(rng.normal(size=(18, 1))) - np.exp(0.5)
        loc = Design(x, codes, within="t").locate("zero", ["group", "t"], n_resamples=99, rng=rng)
        n_silent += loc.pvalue <= 0.05 and not loc.warnings
    assert n_silent / 300 <= 0.15


def test_a_subject_in_the_wrong_unit_is_named_although_most_pairs_leave_it_out():
    x, codes = normal(100, 60), groups_of(25, 25, 25, 25)
    x[-1] *= 100
    with warns("dominant_subject", match="3 - 0"):
        Design(x, codes).locate("group", reference=0, resampling="bootstrap", n_resamples=99, rng=1)


def test_permutations_warn_of_a_third_variance_and_not_of_a_third_mean():
    x, codes = normal(60, 40), groups_of(20, 20, 20)
    options = {"pairs": True, "resampling": "permutation", "n_resamples": 99, "rng": 1}
    is_third = (codes == 2)[:, None]
    assert codes_of(Design(x + 5 * is_third, codes).locate, "group", **options) == set()
    wider = Design(x * (1 + 2 * is_third), codes)
    assert codes_of(wider.locate, "group", **options) == {"unequal_groups"}


@quiet
def test_groups_too_small_for_signs_of_their_own_get_rotations():
    design = Design(normal(15, 6), groups_of(5, 5, 5), within="t")
    assert design.locate("zero", ["group", "t"], n_resamples=99).resampling == "rotation"
    assert design.locate("group", pairs=True, n_resamples=99).resampling == "signs"


@pytest.fixture
def trial():
    arms = np.repeat(["placebo", "small dose", "large dose"], 12)
    x = normal(36, 20)
    x[24:, 5:9] += 4
    return Design(x, arms, within="week")


@pytest.mark.parametrize("correction", CORRECTIONS)
def test_the_reports_say_which_comparison_differs_where(trial, correction):
    loc = trial.locate("group", reference="placebo", correction=correction, alpha=0.01, rng=1)
    loc = pickle.loads(pickle.dumps(loc))
    assert loc.over == ("week",)
    columns = ["first", "second", "week_start", "week_stop"]
    assert loc.regions[columns].to_numpy().tolist() == [["large dose", "placebo", 5, 8]]
    nothing = "there was no clear evidence of a difference"
    nothing = "no single cluster was significant" if correction == "tdp" else nothing
    found, others = loc.sentence().split(f"; and {nothing} for ")
    assert "higher for large dose than for placebo" in found
    assert "week 5 to 8" in found
    assert others.startswith("small dose against placebo")
    assert "of 2 comparisons at each of 20 weeks" in others
    assert loc.summary().tables[1].data[1][:2] == ["large dose - placebo", "5 to 8"]
    assert "Nothing is significant in small dose - placebo" in " ".join(str(loc.summary()).split())
    estimate = loc.to_xarray()["estimate"].sel(comparison="large dose - placebo", week=6)
    assert estimate == loc.table.loc[("large dose", "placebo", 6), "estimate"]


def test_the_band_of_each_pair_excludes_zero_exactly_where_p_is_small(trial):
    table = trial.locate("group", pairs=True, rng=1).table
    is_significant = table["pvalue_adj"] <= 0.05
    assert is_significant.sum() >= 8
    assert ((table["lower"] * table["upper"] > 0) == is_significant).all()


def test_each_comparison_has_a_panel_on_the_same_scale(trial):
    loc = trial.locate("group", pairs=True, rng=1)
    panels = loc.plot().axes
    by_pair = loc.table["estimate"].groupby(["first", "second"], sort=False)
    for panel, ((first, second), estimates) in zip(panels, by_pair, strict=True):
        assert panel.get_title().replace("\n", " ") == f"{first} − {second}"
        np.testing.assert_allclose(panel.lines[0].get_ydata(), estimates)
        assert panel.get_ylim() == pytest.approx(panels[0].get_ylim())


@pytest.mark.parametrize("kind", ["curves", "map", "forest", "volcano"])
def test_every_kind_of_figure_has_the_comparisons(kind):
    within = {"channel": ["Cz", "Fz"], "t": None}
    design = Design(normal(24, 2, 3), np.repeat(["one", "two", "zero"], 8), within=within)
    figure = design.locate("group", reference="zero", rng=1).plot(kind=kind)
    titles = [panel.get_title().replace("\n", " ") for panel in figure.axes if panel.get_title()]
    n_each = len(titles) // 2
    expected = ["one − zero"] * n_each + ["two − zero"] * n_each
    assert n_each
    assert [title.split(",")[0] for title in titles] == expected


def test_a_baseline_among_groups_says_that_it_is_a_joint_test(trial):
    joint = trial.locate(Hypothesis(contrasts.baseline("placebo")), rng=1)
    pd.testing.assert_frame_equal(joint.table, trial.locate("group", rng=1).table)
    assert any("locate('group', reference='placebo')" in note for note in joint.notes)
    assert not any("reference=" in note for note in trial.locate("group", rng=1).notes)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("group:side",), {"pairs": True}, "levels of one factor"),
        (("zero",), {"pairs": True}, "levels of one factor"),
        (("age",), {"pairs": True}, "levels of one factor"),
        ((Hypothesis([1, -1, 0]),), {"reference": 0}, "levels of one factor"),
        (("group",), {"reference": 7}, "7"),
        (("group", "group"), {"pairs": True}, "both tested and"),
        ((Hypothesis([1, -1, 0]), ["group", "t"]), {}, "both tested and"),
        ((Hypothesis([1, 2, 3]), ["group", "t"]), {}, "both tested and"),
        ((Hypothesis.from_matrix(np.eye(24)), ["group", "t"]), {}, "factor of its own"),
        (("age", ["group", "t"]), {}, "no term 'group:age'"),
        (("side", ["group", "t"]), {"resampling": "permutation"}, "compares no groups"),
        (("group",), {"pairs": True, "by": "side", "alternative": "less"}, "single contrast"),
    ],
)
def test_faults_are_named(arguments, options, message):
    covariates = {"age": normal(24, seed=1)}
    design = Design(
        normal(24, 2, 4), groups_of(8, 8, 8), within=["side", "t"], covariates=covariates
    )
    with pytest.raises(HDRMError, match=message):
        design.locate(*arguments, **options)


def test_a_one_sided_sentence_does_not_deny_a_difference_the_other_way():
    x = normal(45, 6) + np.repeat([0, 3, -3], 15)[:, None]
    loc = Design(x, groups_of(15, 15, 15)).locate(
        "group", reference=0, alternative="greater", rng=1
    )
    assert "no clear evidence of a difference in that direction for group 2" in loc.sentence()


def test_the_regions_of_logarithms_have_ratios():
    x = np.exp(normal(30, 6) + 2 * groups_of(15, 15)[:, None])
    regions = Design(x, groups_of(15, 15)).logged().locate("group", rng=1).regions
    assert len(regions)
    np.testing.assert_allclose(regions["ratio"], np.exp(regions["estimate"]))
