"""A measurement that too few subjects have is left out of the design, with a warning."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hdrm import HDRMError, Hypothesis, contrasts
from hdrm import RepeatedMeasuresDesign as Design
from tests.mne_objects import NAMES, TIMES, evokeds, noise
from tests.support import f_numbers, quiet, warns, with_codes

CODES = np.arange(40) % 2


def study(*shape):
    rng = np.random.default_rng(0)
    return rng.normal(size=(40, *shape)) + rng.normal(size=(40,) + (1,) * len(shape))


def assert_same_results(design, expected):
    assert design.levels == expected.levels
    for call in (
        lambda d: d.means,
        lambda d: d.mean_table(),
        lambda d: d.anova_table(method="welch"),
        lambda d: d.pairwise("group", by=list(d.within)),
        lambda d: d.locate("group", n_resamples=19, rng=0).table,
        lambda d: d.ranked().mean_table("group"),
    ):
        pd.testing.assert_frame_equal(call(design), call(expected))
    curves = [d.plot_profiles().axes[0].lines[0].get_xydata() for d in (design, expected)]
    np.testing.assert_allclose(*curves)


@pytest.mark.parametrize("store", [np.asarray, da.from_array])
def test_the_other_proteins_are_tested(store):
    x = study(300)
    x[CODES == 1, 100] = np.nan
    with warns(
        "measurements_left_out", match=r"1 level of protein \(100\).*group 1 has 0.*other 299"
    ):
        design = Design(store(x), CODES, within="protein", missing="keep")
    loc, others = design.locate("group", correction="fdr", rng=1), np.delete(x, 100, axis=1)
    theirs = stats.ttest_ind(others[::2], others[1::2], equal_var=False)
    assert loc.table.index.tolist() == [*range(100), *range(101, 300)]
    np.testing.assert_allclose(loc.table["pvalue"], theirs.pvalue)
    for result in (loc, design.ranked().test()):
        messages = {warning.code: str(warning) for warning in result.warnings}
        assert "1 level of protein" in messages["measurements_left_out"]


@quiet
@pytest.mark.parametrize("missing", ["keep", "mar"])
@pytest.mark.parametrize("covariates", [None, np.arange(40) % 7])
def test_the_design_is_that_of_the_data_without_those_levels(missing, covariates):
    x = study(6, 4)
    x[:6, 0, 1:] = np.nan
    # A group lacks one protein at one week, and nearly everyone lacks the last week.
    x[CODES == 0, 2, 1] = x[3:, :, 3] = np.nan
    # This subject has no other value.
    x[1, :, :3] = np.nan
    options = {"missing": missing, "covariates": covariates}
    design, said = with_codes(Design, x, CODES, within=["protein", "week"], **options)
    assert "1 level of protein (2) and 1 level of week (3)" in said["measurements_left_out"]
    assert design.dropped_subjects == (1,)
    rest = {"protein": [0, 1, 3, 4, 5], "week": range(3)}
    assert_same_results(design, Design(x[:, rest["protein"], :3], CODES, within=rest, **options))


@quiet
def test_a_measurement_at_which_a_site_has_nobody_is_left_out():
    x, site = study(4), np.repeat(["north", "south"], [34, 6])
    x[34:, 2] = np.nan
    with warns("measurements_left_out", match="at 2, .* the covariates"):
        design = Design(x, CODES, covariates=site, missing="keep")
    rest = {"measurement": [0, 1, 3]}
    assert_same_results(design, Design(x[:, [0, 1, 3]], CODES, within=rest, covariates=site))


@quiet
def test_a_hypothesis_that_counts_on_the_lost_level_is_refused():
    x = study(6)
    x[CODES == 0, 2] = np.nan
    design = Design(x, CODES, missing="keep")
    for hypothesis, message in (
        (Hypothesis("group", np.eye(6)[3]), "needs one per measurement: 5"),
        (Hypothesis.from_matrix(np.eye(12)[3]), "the design has 10 means"),
        (Hypothesis("group", contrasts.baseline(2)), "2 is not a level"),
        (Hypothesis("group", contrasts.window(2, 2)), "No level of"),
    ):
        with pytest.raises(HDRMError, match=message):
            design.test(hypothesis)
    # The others keep their labels, and so their spacing.
    slopes = np.polyfit([0, 1, 3, 4, 5], np.delete(x, 2, axis=1).T, 1)[0]
    np.testing.assert_allclose(
        f_numbers(design.test(Hypothesis("group", contrasts.polynomial(1)), method="welch")),
        f_numbers(Design(slopes[:, None], CODES).test("whole", method="welch")),
    )


@quiet
def test_a_stated_order_outlasts_the_loss_of_a_level():
    visits = pd.CategoricalIndex(list("abcd"), list("dbac"), ordered=True)
    frame = pd.DataFrame(study(4), columns=visits)
    frame.iloc[1:, 1] = np.nan
    steps = Design(frame, missing="keep").test(Hypothesis(sub=contrasts.successive())).conf_int()
    assert steps.index.tolist() == ["a - d", "c - a"]


@quiet
def test_visits_stay_visits_where_one_is_left():
    x = study(3, 2)
    x[3:, :, 1] = x[:5, 0, 0] = np.nan
    design = Design(x, CODES, within=["variable", "week"], missing="mar")
    np.testing.assert_allclose(design.means, pd.DataFrame(x[:, :, 0]).groupby(CODES).mean())


@pytest.mark.parametrize("missing", ["keep", "mar"])
def test_a_long_table_may_lack_a_cell_in_all_groups(missing):
    x = study(5, 4)
    cells = pd.MultiIndex.from_product(map(range, x.shape), names=["id", "protein", "week"])
    data = pd.DataFrame({"y": x.ravel(), "arm": CODES.repeat(20)}, cells).reset_index()
    data, formula = data.query("protein != 2 or week != 1"), "y ~ arm * protein * week | id"
    with pytest.raises(HDRMError, match=f"protein=2, week=1.*missing={missing!r}"):
        Design.from_formula(formula, data)
    with warns("measurements_left_out", match=r"1 level of protein \(2\)"):
        design = Design.from_formula(formula, data, missing=missing)
    rest = np.delete(x, 2, axis=1).reshape(40, -1)
    np.testing.assert_allclose(design.means, pd.DataFrame(rest).groupby(CODES).mean())


def test_groups_with_schedules_of_their_own_are_refused():
    x = study(5)
    x[::2, 1::2] = x[1::2, 2::2] = np.nan
    with pytest.raises(HDRMError, match=r"4 measurements \(measurement = 1, 2, 3, 4\).*merge"):
        Design(x, CODES, missing="keep")
    short = study(4)
    short[1:, 2] = np.nan
    with pytest.raises(HDRMError, match="at 2, group 'b' has 1 and needs 2"):
        Design.from_groups({"a": study(5), "b": short}, missing="keep")


@quiet
def test_a_channel_that_is_bad_in_a_whole_group_leaves_the_export_too():
    subjects, groups = evokeds(noise(len(NAMES), len(TIMES))), np.arange(12) < 3
    for evoked in subjects[:3]:
        evoked.info["bads"] = [NAMES[1]]
    with warns("measurements_left_out", match=f"1 level of channel \\('{NAMES[1]}'\\)"):
        design = Design.from_mne(subjects, groups, missing="keep")
    exported, _ = design.locate("group", n_resamples=19).to_mne()
    expected = subjects[-1].copy().pick([name for name in NAMES if name != NAMES[1]])
    assert exported.ch_names == expected.ch_names
    for ours, theirs in zip(exported.info["chs"], expected.info["chs"], strict=True):
        np.testing.assert_array_equal(ours["loc"], theirs["loc"])


@pytest.mark.parametrize(("missing", "n_left"), [("keep", 6), ("mar", 5)])
@pytest.mark.parametrize("n_complete", [0, 1, 3])
def test_on_sparse_visits_one_message_leads_to_a_design(n_complete, missing, n_left):
    x = study(7)
    x[np.arange(40)[:, None] >= [40, 40, 36, 30, 20, 5, n_complete]] = np.nan
    try:
        advice = with_codes(Design, x, CODES)[1]["subjects_dropped"]
    except HDRMError as error:
        advice = str(error)
    assert f"missing={missing!r}" in advice
    assert "leaves out any measurement that too few subjects have" in advice
    with warns("measurements_left_out") as caught:
        design = Design(x, CODES, missing=missing)
    assert design.levels["measurement"] == list(range(n_left))
    assert len(caught) == 1
