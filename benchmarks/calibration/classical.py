"""The classical mixed ANOVA with the Greenhouse-Geisser correction, for comparison."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special


def mixed_anova(x: Any, sizes: tuple[int, ...]) -> dict[str, float]:
    """P-values by the name of the matching hypothesis. The time effect uses unweighted means."""
    n = np.array(sizes)
    a, k, dof = len(n), x.shape[1] - 1, n.sum() - len(n)

    def split(y: Any) -> tuple[Any, Any, float]:
        means = np.add.reduceat(y, np.cumsum(n) - n) / n[:, None]
        between = n @ ((means - y.mean(axis=0)) ** 2).sum(axis=1)
        return means, y - means.repeat(n, axis=0), between

    levels = x.mean(axis=1, keepdims=True)
    means, residuals, interaction = split(x - levels)
    inner = residuals @ residuals.T if len(x) < k else residuals.T @ residuals
    corrected = inner.trace() ** 2 / np.vdot(inner, inner)

    def within(squares: float, df: int) -> float:
        return float(
            special.fdtrc(df * corrected, dof * corrected, squares / df * dof / inner.trace())
        )

    time = within((means.mean(axis=0) ** 2).sum() * a * a / (1 / n).sum(), 1)
    if a == 1:
        return {"flat": time}
    _, spread, group = split(levels)
    whole = float(special.fdtrc(a - 1, dof, group / (a - 1) * dof / np.vdot(spread, spread)))
    return {"whole": whole, "sub": time, "interaction": within(interaction, a - 1)}
