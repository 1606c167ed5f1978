"""Made-up curves with predictors and clusters, and the literal model of each."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from hdrm import RepeatedMeasuresDesign as Design
from tests.literal_sandwich import Regression, Sandwich, dummies
from tests.support import averaging, centring

F_COLUMNS = ["fvalue", "df_num", "df_denom", "pvalue"]
UNEQUAL = [1, 4, 2, 7, 3, 1, 5, 2, 6, 3, 2, 4, 1, 3, 8, 2, 3, 4]


@dataclass(frozen=True)
class Model:
    """The `factors` are crossed. `interactions` is as for `Regression`."""

    factors: tuple = ()
    predictors: tuple = ()
    interactions: dict = field(default_factory=dict)
    is_clustered: bool = False


MODELS = {
    "a slope": Model((), ("age",)),
    "adjusted groups": Model(("arm",), ("age", "score")),
    "slopes by group": Model(("arm",), ("age", "score"), {"age": ["arm"]}),
    "additive slopes": Model(("arm", "sex"), ("age",), {"age": ["arm", "sex"]}),
    "slopes by cell": Model(("sex", "task"), ("age",), {"age": ["sex", "task", "sex:task"]}),
    "a categorical covariate": Model(("sex",), ("site", "age")),
    "clusters alone": Model(is_clustered=True),
    "clusters in groups": Model(("arm",), is_clustered=True),
    "a factor inside clusters": Model(("sex", "task"), is_clustered=True),
    "slopes between and inside": Model(("sex",), ("age", "score"), {"score": ["sex"]}, True),
    "a categorical covariate inside": Model(("sex",), ("site",), is_clustered=True),
}


class Study:
    """Clusters of these `sizes`, whose curves have `d` measurements, in a random order.

    In `curves`, arm, sex and age belong to a cluster, and task, site and score vary inside one.
    The variance differs between arms and grows with the score.
    """

    def __init__(self, model, sizes=None, d=4, seed=0):
        rng, self.model = np.random.default_rng(seed), model
        if sizes is None:
            sizes = UNEQUAL if model.is_clustered else [1] * 36
        ids = np.arange(len(sizes)).repeat(sizes)
        n = len(ids)
        curves = pd.DataFrame(
            {
                "id": ids,
                "visit": np.concatenate([np.arange(size) for size in sizes]),
                "arm": np.array(["a", "b", "c"])[ids % 3],
                "sex": np.array(["f", "m"])[ids % 2],
                "task": np.array(["easy", "hard"])[np.arange(n) // 2 % 2],
                "site": np.array(["x", "y", "z"])[rng.permutation(n) % 3],
                "age": rng.normal(50, 10, len(sizes))[ids],
                "score": rng.lognormal(0, 0.5, n),
            }
        )
        errors = rng.normal(size=(n, d)) + rng.normal(size=(len(sizes), d))[ids]
        errors[:, 1:] += 0.8 * errors[:, :-1]
        spread = (curves["score"].to_numpy() * (1 + ids % 3 / 2))[:, None]
        x = spread * errors + np.outer(curves["age"] / 20 + ids % 2, rng.normal(size=d))
        order = rng.permutation(n)
        self.curves, self.x = curves.iloc[order].reset_index(drop=True), x[order]

    def design(self, x=None, curves=None, **options):
        curves, model = self.curves if curves is None else curves, self.model
        terms = [f"{term}:{name}" for name, terms in model.interactions.items() for term in terms]
        return Design(
            self.x if x is None else x,
            curves[list(model.factors)] if model.factors else None,
            covariates=curves[list(model.predictors)] if model.predictors else None,
            interactions=terms or None,
            clusters=curves["id"] if model.is_clustered else None,
            **{"within": "t"} | options,
        )

    def long(self):
        values = pd.concat([self.curves, pd.DataFrame(self.x)], axis=1)
        return values.melt(list(self.curves), var_name="t", value_name="y").infer_objects()

    def regression(self, **columns):
        """With `columns` for a predictor, these stand for it."""
        curves, model = self.curves, self.model
        coded = {"site": dummies(curves["site"])} | columns
        return Regression(
            len(curves),
            {name: curves[name] for name in model.factors},
            {name: np.asarray(coded.get(name, curves.get(name))) for name in model.predictors},
            model.interactions,
        )

    def literal(self, term, by=(), x=None, **columns):
        """The test of a term. The within factor is called t."""
        x, regression = self.x if x is None else x, self.regression(**columns)
        within = np.eye if "t" in by else centring if "t" in term.split(":") else averaging
        return self.sandwich(regression.contrast(term, by), within(x.shape[1]), x, **columns)

    def sandwich(self, contrast, t_sub, x=None, **columns):
        regression = self.regression(**columns)
        clusters = self.curves["id"] if self.model.is_clustered else None
        x = self.x if x is None else x
        return Sandwich(x, regression.z, contrast, t_sub, regression.groups, clusters)
