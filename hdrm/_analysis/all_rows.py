"""The figures of a follow-up table by `welch`, for all its rows at once."""

from __future__ import annotations

import numpy as np

from hdrm._ground.options import Floats
from hdrm._ground.resources import fits, require_memory, with_progress
from hdrm._hypothesis.families import Family, Split
from hdrm._hypothesis.operators import Matrix
from hdrm._methods import many
from hdrm._methods.intervals import contrast_errors
from hdrm._methods.welch import MOST_SUBJECTS_DENSE, f_tail, require_subjects
from hdrm._products.coupling import require_group_pairs
from hdrm._products.effect import Effect
from hdrm._products.passes import projected_rows, squared_residuals
from hdrm._products.sample import Sample


class AllRows:
    """Each array has the between side's tests as rows and the within side's as columns."""

    def __init__(self, sample: Sample, family: Family, cov_equal: bool) -> None:
        self._sample, self._cov_equal, self._data = sample, cov_equal, sample.store.data
        self._slopes = family.covariate.slopes if family.covariate else None
        self.between: Split = family.split(family.between)
        self.within: Split = family.split(sample.layout.within)
        operator = self.between.operator
        require_group_pairs(operator.size)
        require_memory(
            3 * operator.size * operator.width,
            f"Comparing {operator.size:,} groups in {self.between.n_tests:,} rows",
            "Merge groups, or take them in several sets.",
        )
        identity = np.eye(self.between.operator.size)
        # Tests by contrasts by groups.
        self._wholes = self.between.finish(self.between.operator.apply(identity)).transpose(1, 2, 0)

    @property
    def is_single(self) -> bool:
        """Whether each row tests one contrast."""
        return self.between.rank == self.within.rank == 1

    @property
    def is_possible(self) -> bool:
        if self.within.rank == 1:
            return True
        n = self._data.model.n
        return n <= MOST_SUBJECTS_DENSE and fits(4 * n * self.within.operator.width)

    def _coefficients(self, within: Split) -> Floats:
        """Tests by coefficients by contrasts."""
        return within.finish(within.operator.apply(self._data.coefficients)).swapaxes(0, 1)

    def _effect(self, whole: Floats) -> Effect:
        effect = Effect(self._data.model, Matrix(whole), self._slopes)
        require_subjects(effect, self.within.rank == 1, self._cov_equal, self._sample.layout.groups)
        return effect

    def contrasts(self) -> many.Columns:
        """For single contrasts of unit length: the test, and ``estimate``, ``se`` and ``df``."""
        whole, within, model = self._wholes[:, 0], self.within, self._data.model
        target = self._slopes or slice(0, model.n_groups)
        estimate = whole @ self._coefficients(within)[:, target, 0].T
        errors = contrast_errors(
            self._sample, whole, self._slopes, within.operator, self._cov_equal
        )
        se, df, spread = (
            within.by_test(values)[:, :, 0] for values in (errors.se, errors.df, errors.spread)
        )
        q, t1 = model.n * estimate**2, model.n * se**2
        fvalue = (estimate / np.where(se > 0, se, np.nan)) ** 2
        statistic = (fvalue - 1) / np.sqrt(2)
        figures = {"statistic": statistic, "fvalue": fvalue, "pvalue": f_tail(fvalue, 1, df)}
        degrees = {"df_num": np.ones(df.shape), "df_denom": df, "df": df}
        return (
            figures | degrees | {"q": q, "t1": t1, "spread": spread, "estimate": estimate, "se": se}
        )

    def figures(self) -> many.Columns:
        """Rows without variance are NaN."""
        if self.is_single:
            self._effect(np.sqrt((self._wholes**2).sum(axis=0)))
            return self.contrasts()
        data, on_a_line, cov_equal = self._data, self.within.rank == 1, self._cov_equal
        effects = map(self._effect, self._wholes)
        within = self.within
        coefficients, rows = self._coefficients(within), []
        noise = within.by_test(data.noise_by_row(within.operator)).sum(axis=1)
        residuals, counts, gaps = None, None, self._sample.gaps
        if gaps is not None:
            weighted = within.by_test(
                within.operator.apply_squared(np.vstack([gaps.counts, np.ones(data.width)]))
            ).sum(axis=2)
            counts = (weighted[:-1] / weighted[-1]).T
        if on_a_line and not data.model.n_slopes:
            squares = within.by_test(squared_residuals(data, within.operator)[0])[:, :, 0].T
        else:
            residuals = within.finish(projected_rows(data, within.operator)).swapaxes(0, 1)
            squares = data.model.by_group(np.einsum("bjt,bjt->bj", residuals, residuals))
        for effect in with_progress(effects, len(self._wholes), "Tests"):
            if residuals is None:
                found = many.from_sums(effect, coefficients, squares, None, None, cov_equal, counts)
            else:
                scaled = residuals if gaps is None else residuals * effect.inflation(gaps) ** 0.5
                found = many.from_residuals(
                    effect, coefficients, scaled, on_a_line, cov_equal, counts
                )
            varies = (
                data.model.variances(squares)[:, effect.involved | cov_equal].max(axis=1) > noise
            )
            rows.append({name: np.where(varies, found[name], np.nan)[None] for name in found})
        return many.join(rows)
