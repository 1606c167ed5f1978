"""`hdrm.summarize`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from hdrm._utils.errors import HDRMError

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


def summarize(table: pd.DataFrame) -> Summary:
    """Format one of hdrm's tables for a paper.

    The estimate, its interval, t or F, the degrees of freedom and p come first. ``f_hat`` and
    ``tau_hat`` are left out, and so are the squared effect sizes beside an estimate. Tests of ranks
    also get their ANOVA-type statistic. A note gives the method, the sample and any assumption.
    Visits are listed in the order of time, unless you have sorted the rows.

    Parameters
    ----------
    table : DataFrame
        From `anova_table`, `pairwise`, `simple_effects`, `mean_table`, `conf_int`,
        `summary_frame`, or the ``table`` or ``regions`` of `locate`. You may pick and sort its
        rows and columns first. It is not changed.

    Returns
    -------
    statsmodels.iolib.summary.Summary
        It shows as a table in a notebook, and has ``as_text``, ``as_html``, ``as_latex`` and
        ``as_csv``. Labels stay text in each.

    Examples
    --------
    >>> import hdrm
    >>> design = hdrm.RepeatedMeasuresDesign.from_formula(
    ...     "growth ~ region * year | state", hdrm.datasets.load_income()
    ... )
    >>> hdrm.summarize(design.pairwise("region")).as_csv().splitlines()[1]
    "first,second,difference,95% CI,t,df,p,adjusted p,SE,Cohen's d"
    """
    from hdrm._report.tables.paper_table import paper_table

    if not isinstance(table, pd.DataFrame):
        raise HDRMError(
            f"summarize takes a table, such as design.anova_table() or loc.regions; got "
            f"{type(table).__name__}. A result has its own summary()."
        )
    return paper_table(table)
