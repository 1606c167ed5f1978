"""The class users start from."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hdrm._analysis.drop_out import with_drop_out
from hdrm._analysis.locate import locate
from hdrm._analysis.mean_table import mean_table
from hdrm._analysis.tables import anova_table, follow_up
from hdrm._analysis.test import test
from hdrm._analysis.tipping_point import tipping_point
from hdrm._checks.data.mixed_slopes import mixed_slopes
from hdrm._checks.registry import diagnose_data
from hdrm._contrasts.hypothesis import Hypothesis
from hdrm._contrasts.resolve import read_standardize, resolve_standardized
from hdrm._contrasts.tables import pairs, simple_effects
from hdrm._inference.alternatives import Alternative
from hdrm._inference.problem import Problem
from hdrm._inference.resampled_adjustment import LocateOptions
from hdrm._inference.resampling.choice import RESAMPLINGS
from hdrm._inference.resampling.corrections import CORRECTIONS
from hdrm._inference.resampling.pointwise import ALTERNATIVES
from hdrm._inference.statistics import Options
from hdrm._io.arrays.groups import read_groups
from hdrm._io.arrays.wide import read_wide
from hdrm._io.clusters import with_valid_clusters
from hdrm._io.containers import as_frame
from hdrm._io.interactions import with_interactions
from hdrm._io.mne.reader import read_mne
from hdrm._io.table import Table
from hdrm._model.at import model_at
from hdrm._model.fitted import FittedModel
from hdrm._model.fitting import MissingOptions, fit
from hdrm._model.predictions import imputed_values
from hdrm._model.transforms import logged, ranked
from hdrm._results.fit import FitResults
from hdrm._results.local import LocalResults
from hdrm._results.results import HDRMResults, results_of
from hdrm._results.tipping import TippingResults
from hdrm._utils.diagnostics import recording, warn
from hdrm._utils.formatting import count
from hdrm._utils.options import (
    Seed,
    flag,
    generator,
    one_of,
    probability,
    significance_level,
    whole_number,
)
from hdrm.estimators import TraceEstimator

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class RepeatedMeasuresDesign:
    """Subjects in one or more groups, each measured many times.

    Parameters
    ----------
    endog : array_like, DataFrame or xarray.DataArray
        One row per subject. Further array axes, or the levels of a column MultiIndex, are
        crossed within-subject factors. A memory map, a Zarr or HDF5 array and a Dask array
        are read in blocks. Arrays above 8 MiB are not copied: leave them unchanged.
    groups : array_like or DataFrame, optional
        Each subject's group, or one column per crossed between-subject factor. It is matched by
        label where it and `endog` have labels. For a DataArray it may name coordinates.
    missing : {"drop", "raise", "keep", "mar"}
        Drop, with a warning, each subject that lacks a value or a label; raise; or use the values
        that it has. ``"keep"`` assumes that values are missing by chance. ``"mar"`` (missing at
        random) lets drop-out depend on earlier values, as the mixed model of a trial does. Both
        leave out, with a warning, a measurement that too few subjects have.
    within : str, list of str or dict, optional
        Names for the within-subject factors, or a dict from those names to their labels.
        Names and labels that `endog` already has stay with their values.
        Unnamed, one factor is called "measurement", and several "axis1", "axis2" and so on.
    covariates : array_like or DataFrame, optional
        Properties of the subjects to adjust for, matched as `groups` is. Numbers are continuous.
        A Categorical, an Enum, a bool and text are categorical, unless the text is plainly a
        measurement, such as "45.2". Each has its own slope at every measurement.
    visits : str, optional
        For ``missing="mar"``: the within factor along which subjects drop out. The default is the
        only one, or else the only one that has an order.
    name : str, optional
        What was measured, for sentences, tables and figures, such as ``"knee angle (°)"``.
    interactions : str or list of str, optional
        Terms such as ``"group:age"``, which give a covariate its own slopes in each level of
        between factors. Unnamed, a vector of groups is called "group", and of covariates
        "covariate".
    clusters : array_like, optional
        The independent unit of each row, such as its litter or its person, matched as `groups` is.
        The rows are then curves that may depend on each other in any way inside a cluster. Groups
        and covariates may vary inside one.

    Examples
    --------
    >>> import numpy as np
    >>> from hdrm import RepeatedMeasuresDesign
    >>> eeg = np.random.default_rng(0).normal(size=(20, 8, 500))
    >>> design = RepeatedMeasuresDesign(eeg, ["a", "b"] * 10, within=["channel", "time"])
    >>> design
    RepeatedMeasuresDesign: 20 subjects, 2 groups, 4,000 measurements of y
      group    between  2 levels: a, b
      channel  within   8 levels: 0, 1, 2, 3, 4, 5, 6, 7
      time     within   500 levels: 0, 1, 2, 3, 4, ..., 498, 499
    >>> design.test("group:channel").pvalue > 0.05
    True
    """

    # How a formula's numeric columns were read, for the printed design.
    _readings: tuple[str, ...] = ()

    def __init__(
        self,
        endog: Any,
        groups: Any = None,
        *,
        missing: str = "drop",
        within: Any = None,
        covariates: Any = None,
        visits: str | None = None,
        name: str | None = None,
        interactions: Any = None,
        clusters: Any = None,
    ) -> None:
        imputation = MissingOptions(missing, visits)
        table = read_wide(endog, groups, within, covariates, clusters)
        self._model = _fit(table, imputation, name, interactions)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        within: Any = None,
        missing: str = "drop",
        aggregate_func: Any = None,
        nested: bool = False,
        covariates: Any = None,
        visits: str | None = None,
        name: str | None = None,
    ) -> RepeatedMeasuresDesign:
        """Build a design from a long table, with one row per measurement.

        Parameters
        ----------
        formula : str
            ``response ~ factors | subject``, or ``response ~ 1 | subject`` for one group. The
            response may be an expression. What varies inside subjects is a within factor. With
            none, a subject's rows are its measurements in row order.

            A numeric column between subjects is continuous if `covariates` names it too, if it is
            in a spline such as ``bs(age, 4)`` or a polynomial such as ``age + I(age ** 2)``, or if
            it has too many values for a factor. ``C()`` always states a factor. The printed design
            shows which it is. Factors are always crossed; a slope depends on those that the
            formula says, as in ``group * age``.

            ``| outer/inner`` makes each `inner` of an `outer` one curve, which may be a single
            value. Only the `outer` are independent, and inner labels may restart. "Between" then
            means between curves, and numbers with more than ten values are continuous.
        data : DataFrame
            A pandas or Polars frame. It is never changed.
        subset : array_like, optional
            A boolean mask, or the index labels, of the rows to use.
        within : str or list of str, optional
            All the within factors. Those that the formula lacks are crossed in, and every
            other factor is a between factor.
        missing : {"drop", "raise", "keep", "mar"}
            As for the class. An absent row is a missing value, as a NaN is.
        aggregate_func : str or callable, optional
            How to combine several rows in one cell, such as ``"mean"``. Without it they are
            an error.
        nested : bool, default False
            Subject ids restart in each group. Roles are then never inferred: name the within
            factors in `within`. The labels of clusters must be made unique instead.
        covariates : str or list of str, optional
            patsy terms to adjust for, such as ``"baseline + np.log(age) + C(site)"``. Each must be
            constant along a curve, and has its own slope at every measurement. A product with a
            between factor, as in ``"group * age"``, gives each group its own slopes.
        visits, name : str, optional
            As for the class.

        Returns
        -------
        RepeatedMeasuresDesign

        Examples
        --------
        >>> from hdrm import RepeatedMeasuresDesign, datasets
        >>> design = RepeatedMeasuresDesign.from_formula(
        ...     "growth ~ C(region) * C(year) | state", datasets.load_income()
        ... )
        >>> design.between, design.within
        (('region',), ('year',))
        """
        from patsy import EvalEnvironment

        from hdrm._io.formula.advice import read_or_advise
        from hdrm._io.formula.request import Request

        imputation = MissingOptions(missing, visits)
        request = Request(
            formula,
            as_frame(data),
            EvalEnvironment.capture(1),
            subset=subset,
            within=within,
            missing=imputation.for_readers,
            aggregate_func=aggregate_func,
            nested=flag("nested", nested),
            covariates=covariates,
        )
        table = read_or_advise(request)
        design = design_of(_fit(table, imputation, name), cls)
        design._readings = tuple(table.readings)
        return design

    @classmethod
    def from_groups(
        cls,
        groups: Any,
        *,
        missing: str = "drop",
        covariates: Any = None,
        visits: str | None = None,
        name: str | None = None,
        interactions: Any = None,
        clusters: Any = None,
    ) -> RepeatedMeasuresDesign:
        """Build a design from one array per group; their numbers of measurements may differ.

        If they do, ``"whole"`` (equal average levels) and ``"flat"`` work by name, and anything
        else through `Hypothesis.from_matrix`.

        Parameters
        ----------
        groups : dict
            From each group's label to its array or wide frame, one row per subject. Groups keep
            this order. The data is copied into memory.
        missing : {"drop", "raise", "keep", "mar"}
            As for the class. ``"mar"`` needs the same measurements in all groups.
        covariates : dict or DataFrame, optional
            From each group's label to its subjects' covariates, given as for the class; or one
            table for all subjects, matched by the ids that index the groups' frames.
        visits, name, interactions : str, optional
            As for the class. The factor is called "group".
        clusters : dict or Series, optional
            Each row's independent unit, given as `covariates` is. A label means the same cluster
            in all groups.

        Returns
        -------
        RepeatedMeasuresDesign

        Examples
        --------
        >>> import numpy as np
        >>> from hdrm import RepeatedMeasuresDesign
        >>> rng = np.random.default_rng(0)
        >>> design = RepeatedMeasuresDesign.from_groups(
        ...     {"daily": rng.normal(size=(12, 365)), "weekly": rng.normal(size=(15, 52))}
        ... )
        >>> design.test("whole").n_measurements
        (365, 52)
        """
        imputation = MissingOptions(missing, visits)
        table = read_groups(groups, covariates, clusters)
        return design_of(_fit(table, imputation, name, interactions), cls)

    @classmethod
    def from_mne(
        cls,
        evokeds: Any,
        groups: Any = None,
        *,
        missing: str = "drop",
        covariates: Any = None,
        visits: str | None = None,
        name: str | None = None,
        interactions: Any = None,
        clusters: Any = None,
        conditions: Any = None,
    ) -> RepeatedMeasuresDesign:
        """Build a design from MNE's evoked responses, epochs, power, spectra or source estimates.

        The factors are channel and time for ``Evoked``; channel, frequency and time for
        ``AverageTFR``; channel and frequency for ``Spectrum``; and vertex and time for source
        estimates, which must be morphed to one space. Channels are matched by name, and trigger,
        EOG and other auxiliary ones are left out. Times are in seconds, frequencies in Hz, and
        vertices read "lh 12", "rh 12" or "vol 12".

        With ``Epochs``, ``EpochsTFR`` or ``EpochsSpectrum``, each trial is a curve and each subject
        a cluster. Their data is not copied above 8 MiB: leave it unchanged.

        Parameters
        ----------
        evokeds : list or dict
            One such object per subject, all of one kind, or a dict from each condition to such a
            list, with the subjects in one order. A dict adds the factor ``"condition"``, which
            lies within subjects, or between trials.
        groups : array_like or DataFrame, optional
            As for the class, with an entry for each subject.
        missing : {"drop", "raise", "keep", "mar"}
            For a channel that some subject lacks or has marked as bad: leave it out for all, with
            a warning; raise; or treat it as missing for that subject. ``"mar"`` then takes each
            channel's means from the subjects who have it.
        covariates : array_like, DataFrame, str or list of str, optional
            As for the class, with an entry for each subject. For trials it may instead be patsy
            terms over their metadata, such as ``"group * rt + C(block)"``.
        visits, name, interactions : str, optional
            As for the class.
        clusters : array_like or str, optional
            For each entry of the list, its independent unit, such as the person of a session. For
            trials it may instead name a column of their metadata.
        conditions : str or list of str, optional
            Factors between trials: columns of the metadata, or ``"event"`` for the events' names.

        Returns
        -------
        RepeatedMeasuresDesign
        """
        from patsy import EvalEnvironment

        imputation = MissingOptions(missing, visits)
        table = read_mne(
            evokeds,
            groups,
            imputation.for_readers,
            covariates=covariates,
            clusters=clusters,
            conditions=conditions,
            env=EvalEnvironment.capture(1),
        )
        return design_of(_fit(table, imputation, name, interactions), cls)

    @property
    def nobs(self) -> int:
        """The number of subjects, or of curves if they come in clusters."""
        return len(self._model.subjects)

    @property
    def n_clusters(self) -> int:
        """The number of independent units: the clusters, or without them the subjects."""
        clustering = self._model.layout.clustering
        return self.nobs if clustering is None else len(clustering)

    @property
    def n_groups(self) -> int:
        """The number of groups: the cells of the between factors."""
        return self._model.layout.n_groups

    @property
    def n_measurements(self) -> int | tuple[int, ...]:
        """Measurements per subject; one number per group if the groups differ."""
        return self._model.layout.n_measurements

    @property
    def group_sizes(self) -> pd.Series:
        """The number of subjects in each group."""
        return self._model.layout.group_sizes()

    @property
    def between(self) -> tuple[str, ...]:
        """The names of the between-subject factors."""
        return tuple(factor.name for factor in self._model.layout.between)

    @property
    def within(self) -> tuple[str, ...]:
        """The names of the within-subject factors."""
        return tuple(factor.name for factor in self._model.layout.within)

    @property
    def levels(self) -> dict[str, list[Any]]:
        """Each factor's levels, in the order that contrast matrices follow."""
        layout = self._model.layout
        return {factor.name: factor.levels.tolist() for factor in layout.between + layout.within}

    @property
    def dropped_subjects(self) -> tuple[Any, ...]:
        """The subjects left out for missing values."""
        return self._model.dropped

    @property
    def means(self) -> pd.DataFrame:
        """The mean profiles, adjusted for covariates and missing values, in matrix order."""
        layout, data = self._model.layout, self._model.data
        means = data.means * data.unit
        if layout.dimensions:
            means[~layout.measured()] = np.nan
        return pd.DataFrame(means, index=layout.groups.copy(), columns=layout.measurements())

    def _at(self, at: Any) -> FittedModel:
        return self._model if at is None else model_at(self._model, at)

    def mean_table(self, by: Any = None, alpha: float = 0.05, *, at: Any = None) -> pd.DataFrame:
        """Tabulate the means, adjusted for covariates and missing values, with t intervals.

        These are estimated marginal, or least-squares, means. Covariates are held at their means
        over all subjects. For a design from `ranked` they are relative effects.

        Parameters
        ----------
        by : str or list of str, optional
            The between or within factors whose levels give the rows, in this order; by default
            all. The levels of the others are averaged with equal weights, whatever the sizes of
            the groups, so ``by=[]`` gives the grand mean.
        alpha : float, default 0.05
            One minus the level of each interval.
        at : dict, optional
            As in `test`.

        Returns
        -------
        DataFrame
            Indexed by the levels of `by`: ``n``, ``estimate``, ``se``, ``df``, ``lower`` and
            ``upper``. ``n`` counts the subjects with at least one observed value in the row's
            cells. The groups need not share their variances.

        Examples
        --------
        >>> from hdrm import RepeatedMeasuresDesign, datasets
        >>> design = RepeatedMeasuresDesign.from_formula(
        ...     "fertility ~ continent * year | country", datasets.load_fertility()
        ... )
        >>> design.mean_table("continent").round(2)  # doctest: +NORMALIZE_WHITESPACE
                    n  estimate    se    df  lower  upper
        continent
        Africa     51      6.04  0.12  50.0   5.79   6.29
        Americas   25      3.89  0.22  24.0   3.44   4.34
        Asia       30      4.52  0.26  29.0   3.99   5.05
        Europe     29      2.08  0.10  28.0   1.88   2.27
        """
        return mean_table(self._at(at), by, alpha)

    def fit(self) -> FitResults:
        """The regression at every measurement, with statsmodels' coefficients.

        On complete data, ``params`` and ``bse`` equal those of ``smf.ols(...).fit(cov_type="HC2")``
        at each measurement, with the between factors crossed. With clusters the errors are CR2.
        The other methods need no call of this one.

        Returns
        -------
        FitResults

        Examples
        --------
        >>> from hdrm import RepeatedMeasuresDesign, datasets
        >>> design = RepeatedMeasuresDesign.from_formula(
        ...     "growth ~ C(region) * year | state", datasets.load_income()
        ... )
        >>> list(design.fit().params.index)
        ['Intercept', 'C(region)[T.Midwest]', 'C(region)[T.South]', 'C(region)[T.West]']
        """
        from hdrm._analysis.fit import fit_results

        return fit_results(self._model)

    def ranked(self, pseudo: bool = True) -> RepeatedMeasuresDesign:
        """A new design on the ranks of all values, for ordinal or skewed data.

        Its means are relative effects: the chance that a value there exceeds one drawn from the
        whole design, with ties counting half. ``test("zero").conf_int()`` gives their intervals.
        That test itself means nothing and warns, since relative effects are never zero.

        Parameters
        ----------
        pseudo : bool, default True
            Weight all groups equally in that whole, so that the effects do not depend on the group
            sizes. With False the values are plain mid-ranks.

        Returns
        -------
        RepeatedMeasuresDesign

        Examples
        --------
        >>> from hdrm import RepeatedMeasuresDesign, datasets
        >>> design = RepeatedMeasuresDesign.from_formula(
        ...     "fertility ~ continent * year | country", datasets.load_fertility()
        ... )
        >>> round(float(design.ranked().means.to_numpy().mean()), 6)
        0.5
        """
        return design_of(ranked(self._model, flag("pseudo", pseudo)), type(self))

    def logged(self) -> RepeatedMeasuresDesign:
        """A new design on the natural logarithms, whose differences are reported as ratios.

        Tables and `conf_int` gain ``ratio``, ``ratio_lower`` and ``ratio_upper``, and `mean_table`
        the geometric means. ``np.log``, ``np.log2`` or ``np.log10`` in a formula does the same.

        Returns
        -------
        RepeatedMeasuresDesign

        Examples
        --------
        >>> from hdrm import RepeatedMeasuresDesign, datasets
        >>> design = RepeatedMeasuresDesign.from_formula(
        ...     "fertility ~ continent * year | country", datasets.load_fertility()
        ... )
        >>> table = design.logged().pairwise("continent", reference="Europe", at={"year": 2011})
        >>> bool(table.loc[("Africa", "Europe"), "ratio_lower"] > 2)
        True
        """
        return design_of(logged(self._model), type(self))

    def with_drop_out(
        self, *, reference: Any = None, strategy: str | None = None, delta: Any = None
    ) -> RepeatedMeasuresDesign:
        """A new design under another assumption about drop-outs, for a sensitivity analysis.

        It needs ``missing="mar"``. The values predicted for each drop-out are shifted at the visits
        after their last one. Skipped visits are not. Each level of any other within factor has its
        own last visit, and one without any value is shifted throughout. The standard errors take
        the shift as fixed, and so are information-anchored.

        Parameters
        ----------
        reference : label, optional
            The group that the other groups' drop-outs come to resemble, such as ``"placebo"``. It
            is a level of any between factor, or a dict such as ``{"arm": 0}``.
        strategy : {"jump", "increments"}, optional
            With a `reference`. Under jump to reference, the default, a drop-out loses the whole
            effect of their treatment at once. Under copy increments in reference, they keep the
            effect that they had at their last visit, and gain no more.
        delta : dict or float, optional
            From groups to what is added to their drop-outs' values, in the units of the data, as in
            ``{"drug": 2}`` or ``{"arm": {1: 2}}``. One number is for all groups. It comes on top of
            any `reference`, and of any delta that the design has already.

        Returns
        -------
        RepeatedMeasuresDesign

        Examples
        --------
        >>> import numpy as np
        >>> from hdrm import RepeatedMeasuresDesign
        >>> score = np.random.default_rng(0).normal(size=(40, 3))
        >>> score[::4, 2] = np.nan
        >>> design = RepeatedMeasuresDesign(score, ["drug"] * 20 + ["placebo"] * 20, missing="mar")
        >>> worse = design.with_drop_out(delta={"drug": 2})
        >>> (worse.means - design.means).round(6).loc["drug"].abs().tolist()
        [0.0, 0.0, 0.5]
        """
        return design_of(with_drop_out(self._model, reference, strategy, delta), type(self))

    def imputed(self) -> pd.DataFrame:
        """The values, with each missing one replaced by the model's prediction for that subject.

        **Do not test these as if they had been observed.** Predictions vary less than real values
        and add no information, so the standard errors and p-values would be too small. Test the
        design itself, which allows for that.

        Returns
        -------
        DataFrame
            A row for each subject or curve, in the order of the input, and a column for each
            measurement. It follows `with_drop_out`, `logged` and `ranked`.

        Examples
        --------
        >>> import numpy as np
        >>> from hdrm import RepeatedMeasuresDesign
        >>> score = np.random.default_rng(0).normal(size=(40, 3))
        >>> score[::4, 2] = np.nan
        >>> design = RepeatedMeasuresDesign(score, missing="mar")
        >>> np.allclose(design.imputed().mean(), design.means)
        True
        """
        return imputed_values(self._model)

    def __repr__(self) -> str:
        layout = self._model.layout
        rows = layout.describe_factors()
        name_width = max((len(name) for name, _, _ in rows), default=0)
        role_width = max((len(role) for _, role, _ in rows), default=0)
        measurements = "measurement" if layout.width == 1 else "measurements"
        heading = (
            f"RepeatedMeasuresDesign: {layout.describe_sample()}, {count(self.n_groups, 'group')}, "
            f"{layout.describe_width()} {measurements} of {layout.response}"
        )
        lines = [f"  {name:{name_width}}  {role:{role_width}}  {text}" for name, role, text in rows]
        assumed = [f"Drop-out: {layout.drop_out.label}"] if layout.drop_out else []
        return "\n".join([heading, *lines, *assumed, *self._readings])

    def test(
        self,
        hypothesis: str | Hypothesis | None = None,
        cov_equal: bool = False,
        *,
        by: Any = None,
        estimator: str | TraceEstimator | None = None,
        method: str | None = None,
        n_resamples: int = 9999,
        rng: Seed = None,
        weights: str = "equal",
        standardize: Any = None,
        at: Any = None,
        alternative: str = "two-sided",
        margin: Any = None,
    ) -> HDRMResults:
        """Test one hypothesis about the mean profiles.

        Parameters
        ----------
        hypothesis : str or Hypothesis, optional
            ``"whole"`` (equal mean levels), ``"sub"`` (the average profile is flat),
            ``"interaction"`` (parallel profiles), ``"identical"`` (equal profiles), ``"flat"``
            (every profile is flat), ``"zero"`` (every mean is zero), a term such as
            ``"group:time"``, or a `Hypothesis`. The default is ``"flat"`` for one group
            and ``"whole"`` otherwise.
        cov_equal : bool, default False
            Assume that all groups share one covariance matrix.
        by : str or list of str, optional
            Test the term jointly at every level of these factors, instead of on their average.
        at : dict, optional
            From a factor to the levels that the question is about: one, a list, or a slice that
            includes both ends. From a predictor to its value; with several values it acts as a
            between factor. The model is still fitted to all the data.
        alternative : {"two-sided", "greater", "less", "equivalent"}
            For a single contrast, such as the first level minus the second: that it is above or
            below `margin`, or lies between two margins. These are t tests, by ``"welch"``.
        margin : float or (float, float), optional
            In the units of the data; zero by default. For equivalence, one number m is (-m, m).
        weights : {"equal", "precision"}
            How the groups count. ``"precision"`` is Welch's ANOVA for any number of measurements,
            in which a small or noisy group cannot drown a difference among the others. It needs
            ``"welch"``, and changes nothing for a single between contrast.
        standardize : str or list of str, optional
            Within factors whose levels have different scales, such as genes or muscles. The test
            is joint over their levels, as with `by`, and each level counts equally.
        estimator : str or TraceEstimator, optional
            ``"null"`` (the default for one group), ``"difference"`` (for several), ``"pooled"``
            (with `cov_equal`), ``"wishart"``, ``"subsampling"`` or an instance.
            Each is for the Pearson test; `welch` takes none.
        method : {"pearson", "welch", "signflip", "wald"}, optional
            The published approximation, an F test that holds its level in small samples, or sign
            flips. The default is ``"pearson"``, and ``"welch"`` where that is undefined: with a
            group too small, covariates, missing values or ranks. With `weights`, `standardize`,
            `at` or a direction it is ``"welch"``.
            ``"wald"`` weights the differences by their inverse covariance, as
            Hotelling's T² does, and with `cov_equal` is MANOVA. Choose before you see a p-value.
        n_resamples : int, default 9999
            The number of sign vectors. If no more exist, all are used.
        rng : int or numpy.random.Generator, optional
            The source of randomness for sign flips and subsampling.

        Returns
        -------
        HDRMResults

        Examples
        --------
        >>> from hdrm import RepeatedMeasuresDesign, datasets
        >>> design = RepeatedMeasuresDesign.from_formula(
        ...     "growth ~ region * year | state", datasets.load_income()
        ... )
        >>> design.test("interaction", method="welch").pvalue < 0.001
        True
        """
        model, directed = self._at(at), _directed(alternative, margin)
        layout, default = model.layout, "welch" if directed or model.layout.is_limited else None
        options = Options.read(
            layout, cov_equal, estimator, method, n_resamples, rng, weights, standardize, default
        )
        return results_of(test(model, hypothesis, by, options, directed))

    def anova_table(
        self,
        cov_equal: bool = False,
        *,
        effect_size: bool = False,
        estimator: str | TraceEstimator | None = None,
        method: str | None = None,
        n_resamples: int = 9999,
        rng: Seed = None,
        weights: str = "equal",
        standardize: Any = None,
    ) -> pd.DataFrame:
        """Test every term of the formula or the full factorial, and then each covariate's.

        Parameters
        ----------
        cov_equal, weights, estimator, method, n_resamples, rng
            As in `test`.
        standardize : str or list of str, optional
            As in `test`. The table then has the terms of the other factors, each tested jointly
            over the levels of these.
        effect_size : bool, default False
            Add the columns ``effect_size`` and ``standardized_effect_size``.

        Returns
        -------
        DataFrame
            Indexed by term: ``statistic``, ``f_hat``, ``tau_hat`` and the unadjusted ``pvalue``,
            with ``pvalue_se`` where sign flips or subsampling are used, and ``fvalue``, ``df_num``
            and ``df_denom`` for `welch`. Ranks add ``anova_type``. A term without variance is
            NaN. It warns once if Pearson p-values are far from `welch`'s.

        Examples
        --------
        >>> from hdrm import RepeatedMeasuresDesign, datasets
        >>> design = RepeatedMeasuresDesign.from_formula(
        ...     "growth ~ region * year | state", datasets.load_income()
        ... )
        >>> list(design.anova_table(method="welch").index)
        ['region', 'year', 'region:year']
        """
        options = Options.read(
            self._model.layout, cov_equal, estimator, method, n_resamples, rng, weights, standardize
        )
        return anova_table(self._model, options, flag("effect_size", effect_size))

    def pairwise(
        self,
        factor: str,
        cov_equal: bool = False,
        *,
        compare: Any = "level",
        by: Any = None,
        p_adjust: str | None = "holm",
        estimator: str | TraceEstimator | None = None,
        method: str | None = None,
        n_resamples: int = 9999,
        rng: Seed = None,
        standardize: Any = None,
        at: Any = None,
        reference: Any = None,
        alpha: float = 0.05,
        alternative: str = "two-sided",
        margin: Any = None,
    ) -> pd.DataFrame:
        """Compare each pair of a factor's levels, averaging over the other factors.

        Parameters
        ----------
        factor : str
        cov_equal, estimator, method, n_resamples, rng
            As in `test`, but the default method is ``"welch"`` unless an estimator is named. With
            `cov_equal`, all groups contribute to the covariance.
        compare : {"level", "shape", "profile"} or contrast
            The mean level, the shape of the profile apart from its level, or the whole profile.
            The profile runs over the within factors other than `factor` and `by`. Or give one or
            more of `hdrm.contrasts` for those, such as an area or a linear trend.
        by : str or list of str, optional
            Compare separately at each level of these factors.
        at : dict, optional
            As in `test`.
        reference : label, optional
            Compare each other level with this one only, such as a control. It is then the second.
        alpha : float, default 0.05
            One minus the level of the intervals. For equivalence their level is 1 - 2 `alpha`.
        alternative, margin
            As in `test`, for each difference. The table then has a column ``tvalue``.
        standardize : str or list of str, optional
            As in `test`. Each row is then joint over these levels, and has no single difference.
        p_adjust : str or None, default "holm"
            A method of `statsmodels.stats.multitest.multipletests`, applied to all rows. Under
            `welch`, a row with far more degrees of freedom than like rows enters with fewer.
            ``"max"`` resamples the largest statistic, as Dunnett's and Tukey's tests would with
            equal variances, and makes the intervals simultaneous. It uses `n_resamples` and `rng`.

        Returns
        -------
        DataFrame
            Indexed by the `by` levels, ``first`` and ``second``. It has the columns of
            `anova_table`, ``pvalue_adj``, both effect sizes and, for ``"level"``, the
            ``difference``, first minus second, with its ``se``, ``df``, unadjusted
            interval (``lower``, ``upper``) and ``cohens_d``. A row without variance is NaN.

        Examples
        --------
        >>> from hdrm import RepeatedMeasuresDesign, datasets
        >>> design = RepeatedMeasuresDesign.from_formula(
        ...     "growth ~ region * year | state", datasets.load_income()
        ... )
        >>> table = design.pairwise("region")
        >>> bool(table.loc[("Northeast", "South"), "pvalue_adj"] < 0.01)
        True
        """
        model = self._at(at)
        layout = model.layout
        options = Options.read(
            layout, cov_equal, estimator, method, n_resamples, rng, "equal", standardize, "welch"
        )
        resolve = partial(pairs, layout.asked, factor, compare, by, options.standardize, reference)
        directed = _directed(alternative, margin)
        return follow_up(model, resolve, options, p_adjust, compare, alpha, directed)

    def simple_effects(
        self,
        term: str,
        cov_equal: bool = False,
        *,
        by: Any,
        p_adjust: str | None = "holm",
        estimator: str | TraceEstimator | None = None,
        method: str | None = None,
        n_resamples: int = 9999,
        rng: Seed = None,
        weights: str = "equal",
        standardize: Any = None,
        at: Any = None,
    ) -> pd.DataFrame:
        """Test a term separately at each level of other factors.

        ``test(term, by=...)`` is the joint test of all these rows.

        Parameters
        ----------
        term : str
            A factor or an interaction.
        cov_equal, estimator, method, n_resamples, rng
            As in `pairwise`.
        by : str or list of str
            The factors whose levels give the rows.
        at : dict, optional
            As in `test`.
        weights, standardize
            As in `test`. Each row has its own weights and scales.
        p_adjust : str or None, default "holm"
            As in `pairwise`.

        Returns
        -------
        DataFrame
            Indexed by the levels of `by`, with the columns of `anova_table`, ``pvalue_adj`` and
            both effect sizes. Rows that test one contrast also have ``estimate``, ``se``, ``df``,
            ``lower``, ``upper`` and ``cohens_d``, with the signs of `pairwise`.

        Examples
        --------
        >>> from hdrm import RepeatedMeasuresDesign, datasets
        >>> design = RepeatedMeasuresDesign.from_formula(
        ...     "growth ~ region * year | state", datasets.load_income()
        ... )
        >>> list(design.simple_effects("year", by="region").index)
        ['Northeast', 'Midwest', 'South', 'West']
        """
        model = self._at(at)
        layout = model.layout
        options = Options.read(
            layout, cov_equal, estimator, method, n_resamples, rng, weights, standardize, "welch"
        )
        resolve = partial(simple_effects, layout.asked, term, by, options.standardize)
        return follow_up(model, resolve, options, p_adjust)

    def locate(
        self,
        hypothesis: str | Hypothesis | None = None,
        over: Any = None,
        *,
        correction: str = "max",
        alpha: float = 0.05,
        adjacency: Any = None,
        threshold: float = 0.05,
        n_resamples: int = 9999,
        rng: Seed = None,
        by: Any = None,
        standardize: Any = None,
        resampling: str | None = None,
        alternative: str = "two-sided",
        cov_equal: bool = False,
        pairs: bool = False,
        reference: Any = None,
        at: Any = None,
        margin: Any = None,
    ) -> LocalResults:
        """Find where an effect lies, with a correction for the number of locations.

        Each location gets a Welch-type test, and resampling the subjects gives the
        correction. The groups need not share their sizes or their variances.

        Parameters
        ----------
        hypothesis : str or Hypothesis
            A term, ``"zero"``, or a Kronecker `Hypothesis`. A window, a baseline or successive
            differences on a factor of `over` give the locations along it. Windows add up, and
            confine a baseline or successive differences.
        over : str or list of str, optional
            The factors whose levels are the locations; by default all within factors that the
            term and `by` leave out. A term is averaged over any others. A continuous predictor
            gives a grid over its range, unless `at` lists its values.
        at : dict, optional
            As in `test`.
        pairs : bool, default False
            Compare each pair of the term's levels at each location, under one correction.
        reference : label, optional
            As `pairs`, but only each other level minus this one.
        by : str or list of str, optional
            Test the term jointly at every level of these factors, such as three joint angles, at
            each location.
        standardize : str or list of str, optional
            As `by`, with each level divided by one scale for all locations, so that its unit does
            not matter. The factors of `over` need none: each location is tested on its own scale.
        correction : {"max", "cluster", "tfce", "fdr", "tdp"}
            ``"max"`` allows a claim about each location, ``"cluster"`` about each cluster as a
            whole, and ``"tfce"`` about the neighbourhood of a location. ``"fdr"`` holds only the
            expected share of false findings at `alpha`, and finds more. ``"tdp"`` (true discovery
            proportion) says how many locations of each cluster, or of any other set, have an
            effect at least.
        resampling : {"signs", "rotation", "permutation", "bootstrap"}, optional
            Signs need symmetric errors, rotations normal ones, and permutations groups with one
            distribution. The bootstrap needs none of that, but finds less. The default is signs.
            It is rotations in samples too small for signs and with `cov_equal`. On skewed data it
            is permutations where they are exact, and else the bootstrap.
        cov_equal : bool, default False
            Assume that all subjects have one covariance, and use the classical t or F test with a
            pooled variance. That finds more in small samples, and gives a slope its partial
            correlation. It needs complete data.
        alternative : {"two-sided", "greater", "less", "equivalent"}
            For one contrast: that its estimate, the first level minus the second, is above or
            below `margin`, or lies between two margins.
        margin : float or (float, float), optional
            As in `test`, for ``correction="max"``. A location is significant where the
            simultaneous band lies beyond the margin, or between the margins.
        alpha : float, default 0.05
            The familywise level, or the false discovery rate.
        adjacency : dict, optional
            From a factor to ``"line"``, ``"cycle"`` or None (no neighbours); to a dense, sparse or
            labelled matrix that is non-zero for neighbours; or to what MNE's ``find_ch_adjacency``
            returns, or for vertices its ``SourceSpaces``. By default successive levels of an
            ordered factor are neighbours, unless a level between them is missing from a regular
            grid. Unordered levels have none.
        threshold : float, default 0.05
            The pointwise level that forms clusters.
        n_resamples : int, default 9999
            If no more sign vectors or permutations exist, all are used.
        rng : int or numpy.random.Generator, optional
            A seed gives the same result at any number of threads.

        Returns
        -------
        LocalResults

        Examples
        --------
        >>> from hdrm import Hypothesis, RepeatedMeasuresDesign, datasets
        >>> design = RepeatedMeasuresDesign.from_formula(
        ...     "fertility ~ continent * year | country", datasets.load_fertility()
        ... )
        >>> loc = design.locate(Hypothesis(whole=[1, 0, -1, 0]), rng=1)  # Africa against Asia
        >>> loc.regions[["year_start", "year_stop"]].to_numpy().tolist()
        [[1970, 2011]]
        """
        has_margins = margin is not None or alternative == "equivalent"
        options = LocateOptions(
            by,
            standardize,
            adjacency,
            reference,
            flag("pairs", pairs),
            one_of("correction", correction, CORRECTIONS),
            None if resampling is None else one_of("resampling", resampling, RESAMPLINGS),
            one_of("alternative", alternative, ALTERNATIVES),
            flag("cov_equal", cov_equal),
            probability("alpha", alpha),
            probability("threshold", threshold),
            whole_number("n_resamples", n_resamples),
            generator(rng),
            _directed(alternative, margin) if has_margins else None,
        )
        return locate(model_at(self._model, at, over), hypothesis, over, options)

    def tipping_point(
        self,
        hypothesis: str | Hypothesis | None = None,
        *,
        group: Any = None,
        at: Any = None,
        by: Any = None,
        alternative: str = "two-sided",
        margin: Any = None,
        alpha: float = 0.05,
        deltas: Any = None,
    ) -> TippingResults:
        """Find how far the drop-outs must have differed from their predictions to undo a finding.

        That is the δ at which ``with_drop_out(delta={group: δ}).test(...)`` reaches p = `alpha`, by
        ``method="welch"``. It needs ``missing="mar"``.

        Parameters
        ----------
        hypothesis, at, by, alternative, margin
            As in `test`.
        group : label or list of labels
            The group whose drop-outs are shifted, as `reference` is named in `with_drop_out`. A
            design with one group needs none.
        alpha : float, default 0.05
        deltas : list of float, optional
            The rows of the table. By default they are round numbers up to twice the tipping point.

        Returns
        -------
        TippingResults
        """
        directed, alpha = _directed(alternative, margin), significance_level(alpha)
        return tipping_point(self._at(at), hypothesis, by, group, directed, alpha, deltas)

    def plot_profiles(
        self,
        x: str | None = None,
        *,
        by: Any = None,
        alpha: float = 0.05,
        max_points: int = 250,
        ax: Any = None,
        hue: Any = None,
        at: Any = None,
    ) -> Figure:
        """Draw the means of `mean_table` as profiles with pointwise bands. Needs matplotlib.

        With missing values or covariates the means are adjusted, and rows under the axis count the
        subjects observed at each visit. Variables, muscles, genes and the like get their own
        vertical scales, as do panels that a common scale would flatten.

        `x`, `by` and `hue` may also name a variable of the covariates, such as age in
        ``bs(age, 4)``. The curves are then the fitted ones: along its range in `x`, and else at
        about its 10th, 50th and 90th percentiles. A categorical one is drawn at each level.

        Parameters
        ----------
        x : str, optional
            The within factor on the horizontal axis. The default is the longest one that has an
            order, such as time, unless that takes more than 64 panels; then it is the longest.
            Unordered levels are drawn as points. Along a predictor, each group's curve spans the
            values that the group has. If each curve is a single value, `x` may be a between factor,
            and by default is the first.
        by : str or list of str, optional
            The between or within factors that get a panel per level; by default the other within
            factors. Within factors in none of `x`, `by` and `hue` are averaged, so ``by=[]``
            gives one panel.
        alpha : float, default 0.05
            One minus the level of the t intervals.
        max_points : int, default 250
            Longer profiles are drawn as means of adjacent levels, over a faint unsmoothed line.
        ax : Axes or sequence of Axes, optional
            One per panel, or one to be divided among the panels.
        hue : str or list of str, optional
            Factors whose levels are overlaid. So are all between factors outside `by`, unless
            `hue` names some: the others are then averaged, so that ``hue="treatment"`` shows the
            treatments averaged over sex.
        at : dict, optional
            As in `test`. For a predictor in `x`, `by` or `hue`, it gives the values to draw.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> from hdrm import RepeatedMeasuresDesign, datasets
        >>> design = RepeatedMeasuresDesign.from_formula(
        ...     "fertility ~ continent * year | country", datasets.load_fertility()
        ... )
        >>> design.plot_profiles().axes[0].get_xlabel()
        'year'
        """
        from hdrm._report.plots.profiles import plot_profiles

        alpha = significance_level(alpha)
        max_points = whole_number("max_points", max_points, 2)
        return plot_profiles(self._at(at), x, by, hue, alpha, max_points, ax)

    def plot_gaps(self, x: str | None = None, *, ax: Any = None) -> Figure:
        """Draw which values are missing, for a design that keeps them. Needs matplotlib.

        Parameters
        ----------
        x : str, optional
            The within factor on the horizontal axis; by default the one with most levels.
        ax : Axes or sequence of two Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        from hdrm._report.plots.missing import plot_gaps

        return plot_gaps(self._model, x, ax)

    def plot_diagnostics(
        self,
        hypothesis: str | Hypothesis | None = None,
        cov_equal: bool = False,
        *,
        by: Any = None,
        ax: Any = None,
        standardize: Any = None,
    ) -> Figure:
        """Draw the main patterns of variation, the groups' SDs and the subjects' influence.

        Needs matplotlib.

        Parameters
        ----------
        hypothesis, cov_equal, by, standardize
            As in `test`.
        ax : Axes or sequence of three Axes, optional

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> from hdrm import RepeatedMeasuresDesign, datasets
        >>> design = RepeatedMeasuresDesign.from_formula(
        ...     "growth ~ region * year | state", datasets.load_income()
        ... )
        >>> len(design.plot_diagnostics("interaction").axes)
        3
        """
        from hdrm._report.plots.diagnostics import plot_diagnostics

        model, cov_equal = self._model, flag("cov_equal", cov_equal)
        scaled = read_standardize(model.layout, standardize)
        resolved = resolve_standardized(model.layout, hypothesis, by, scaled)
        problem = Problem(model, resolved, cov_equal, generator(0)).standardized()
        return plot_diagnostics(problem.in_product_form() if cov_equal else problem, ax)


def _directed(alternative: Any, margin: Any) -> Alternative | None:
    is_default = isinstance(alternative, str) and alternative == "two-sided" and margin is None
    return None if is_default else Alternative.read(alternative, margin)


def _fit(table: Table, missing: MissingOptions, name: Any, interactions: Any = None) -> FittedModel:
    """The model keeps the warnings, so that every result can repeat them."""
    table = with_valid_clusters(with_interactions(table.named(name), interactions))
    with recording() as issued:
        warn(*table.diagnostics, *table.subjects.diagnostics)
        model = fit(table, missing)
        notes, about_slopes = mixed_slopes(model)
        warn(*diagnose_data(model), *about_slopes)
    # A copy would lose what the checks have cached in the model.
    if not issued and not notes:
        return model
    return replace(model, diagnostics=tuple(issued), notes=(*model.notes, *notes))


def design_of(
    model: FittedModel, cls: type[RepeatedMeasuresDesign] = RepeatedMeasuresDesign
) -> RepeatedMeasuresDesign:
    """A design around data that is already assembled."""
    design = cls.__new__(cls)
    design._model = model
    return design


def model_of(design: RepeatedMeasuresDesign) -> FittedModel:
    return design._model
