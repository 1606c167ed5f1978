"""A small study with predictors of every kind, and designs of it."""

import numpy as np
import pandas as pd

from hdrm import RepeatedMeasuresDesign

TIMES = [0, 1, 2, 3]


def people(n=72, seed=0):
    """A row for each person. hdrm and patsy sort `ward` and `clinic` in different ways."""
    rng = np.random.default_rng(seed)

    def labels(levels):
        return rng.permutation(np.resize(levels, n))

    return pd.DataFrame(
        {
            "id": np.arange(n),
            "group": labels(["a", "b", "c"]),
            "sex": labels(["f", "m"]),
            "ward": labels(["w2", "w10", "w3"]),
            "clinic": pd.Categorical(labels(["c2", "c10"]), ["c2", "c10"]),
            "stage": pd.Categorical(labels(["mid", "low", "top"]), ["top", "mid", "low"], True),
            "dose": labels([5, 10, 20]),
            "smokes": labels([True, False]),
            "site": labels([3, 1, 12]),
            "age": rng.uniform(20, 70, n).round(1),
            "bmi": rng.normal(25, 3, n),
        }
    )


def study(n=72, seed=0):
    """The long table. The slope on age and the variance differ between the groups."""
    data = people(n, seed).merge(pd.DataFrame({"time": TIMES}), how="cross")
    rng, is_b = np.random.default_rng(seed + 1), data["group"] == "b"
    noise = rng.normal(size=n)[data["id"]] + (1 + is_b) * rng.normal(size=len(data))
    data["y"] = 5 + (0.02 + 0.03 * is_b) * data["age"] * data["time"] + noise
    return data


def wide(data):
    return data.pivot(index="id", columns="time", values="y")


def long_design(right_side, data=None, **options):
    data = study() if data is None else data
    return RepeatedMeasuresDesign.from_formula(f"y ~ {right_side} | id", data, **options)
