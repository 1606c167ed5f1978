"""Made-up studies that are the same under every NumPy: the legacy generator's stream is frozen."""

import numpy as np

from hdrm import RepeatedMeasuresDesign


class Study:
    """Groups "a", "b", ... that differ in variance, and in mean more with each measurement.

    `within` has the labels of each factor, and `values` is (subjects, *their lengths). The last
    group's last measurement has the mean 2 * `effect`.
    """

    def __init__(self, sizes, within, seed, effect=1.0):
        random = np.random.RandomState(seed)
        n, shape = sum(sizes), [len(labels) for labels in within.values()]
        width = np.prod(shape)
        self.within = within
        self.codes = np.repeat(np.arange(len(sizes)), sizes)
        self.groups = np.array([chr(ord("a") + code) for code in self.codes])
        self.covariates = {
            "age": random.normal(50, 10, n).round(),
            "site": np.resize(["x", "y"], n),
        }

        share = (self.codes[:, None] + 1) / len(sizes)
        errors = random.normal(size=(n, width)) + 0.7 * random.normal(size=(n, 1))
        values = (0.5 + share / 2) * errors + 2 * effect * share * np.linspace(0, 1, width)
        self.values = values.reshape(n, *shape)

    def with_missing_values(self):
        """Along the last factor, a quarter of the subjects leave, and some others skip a visit."""
        values = self.values.copy()
        n_visits = values.shape[-1]
        for i, subject in enumerate(values[::4]):
            subject[..., n_visits - 1 - i % 2 :] = np.nan
        for i, subject in enumerate(values[2::8]):
            subject[..., i % (n_visits - 1)] = np.nan
        return values

    def design(self, missing=None, covariates=(), transform=np.asarray, **options):
        """The complete study, or with `missing` the one with missing values."""
        return RepeatedMeasuresDesign(
            transform(self.with_missing_values() if missing else self.values),
            self.groups if self.codes.any() else None,
            within=self.within,
            missing=missing or "drop",
            covariates={name: self.covariates[name] for name in covariates} or None,
            **options,
        )
