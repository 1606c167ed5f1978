"""For every constructor, neither the order of things nor their storage changes a result."""

import mne
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from hdrm import Hypothesis, contrasts
from hdrm import RepeatedMeasuresDesign as Design

RNG = np.random.default_rng(0)
IDS = pd.Index(range(101, 125), name="id")
CHANNELS, TIMES = ["Fz", "Cz", "Pz", "Oz"], [0.0, 0.25, 0.5, 0.75, 1.0]
PEOPLE = pd.DataFrame(
    {
        "group": np.repeat([1, 2, 3], 8),
        "age": RNG.normal(50, 10, 24).round(1),
        "site": np.tile(["01", "02", "03", "04"], 6),
        "smoker": np.arange(24) % 3 == 0,
    },
    IDS,
)
VALUES = RNG.normal(size=(24, 4, 5)) + 0.1 * PEOPLE["age"].to_numpy()[:, None, None]
VALUES[:8, 1:3, 1:4] += 3
CUBE = xr.DataArray(VALUES, {"id": IDS, "channel": CHANNELS, "time": TIMES}, name="y")
# A star, which no reordering of the channels leaves as it is by accident.
STAR = pd.DataFrame(np.outer([0, 1, 0, 0], [1, 0, 1, 1]), CHANNELS, CHANNELS)
COVARIATES = ["age", "site", "smoker"]
STORAGE = {
    "group": ["int8", "float64", "Int64", "str", "category", "object", "int64[pyarrow]"],
    "age": ["float64", "Float64", "object", "str", "float64[pyarrow]"],
    "site": ["object", "string", "category", "string[pyarrow]"],
    "smoker": ["bool", "boolean", "object", "category", "int8", "str"],
}


class Shuffler:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def __call__(self, items):
        return [items[i] for i in self.rng.permutation(len(items))]

    def cube(self, ids=IDS):
        return CUBE.sel(id=self(list(ids)), channel=self(CHANNELS), time=self(TIMES))

    def people(self, ids=IDS):
        """With its rows and columns shuffled, and each column in some type."""
        types = {name: self.rng.choice(kinds) for name, kinds in STORAGE.items()}
        return PEOPLE.astype(types).loc[self(list(ids))]

    def covariates(self, ids=IDS):
        return self.people(ids)[self(COVARIATES)]

    def groups(self):
        return {label: IDS[PEOPLE["group"] == label] for label in self([1, 2, 3])}


def as_wide(cube):
    return cube.to_series().unstack(["channel", "time"]).loc[cube.indexes["id"]]


def from_frame(shuffle):
    frame = as_wide(shuffle.cube())
    frame = frame[shuffle(list(frame))]
    return Design(frame, shuffle.people()["group"], covariates=shuffle.covariates())


def from_dicts(shuffle):
    columns = {name: shuffle.people()[name] for name in shuffle(COVARIATES)}
    return Design(shuffle.cube(), shuffle.people()["group"].to_dict(), covariates=columns)


def from_array(shuffle):
    cube = shuffle.cube()
    people = shuffle.people().loc[cube.indexes["id"]]
    within = {name: cube.indexes[name] for name in ("channel", "time")}
    return Design(cube.to_numpy(), people["group"], within=within, covariates=people[COVARIATES])


def from_coordinates(shuffle):
    cube = shuffle.cube()
    people = PEOPLE.loc[cube.indexes["id"]]
    cube = cube.assign_coords({name: ("id", people[name].to_numpy()) for name in people})
    return Design(cube.transpose(*shuffle(cube.dims)), "group", covariates=shuffle(COVARIATES))


def from_subjects(shuffle):
    people = shuffle.people()
    frames = [shuffle.cube().sel(id=subject).to_pandas() for subject in people.index]
    return Design(frames, people["group"], covariates=people[COVARIATES])


def from_long(shuffle, box=pd.DataFrame):
    data = CUBE.to_series().reset_index().join(shuffle.people(), on="id")
    data = data.sample(frac=1, random_state=shuffle.rng)
    formula = f"y ~ {' * '.join(shuffle(['group', 'channel', 'time']))} | id"
    within = ["channel", "time"]
    return Design.from_formula(formula, box(data), within=within, covariates=shuffle(COVARIATES))


def from_polars(shuffle):
    return from_long(shuffle, pl.from_pandas)


def from_groups_and_one_frame(shuffle):
    groups = {label: shuffle.cube(ids) for label, ids in shuffle.groups().items()}
    return Design.from_groups(groups, covariates=shuffle.covariates())


def from_groups_and_a_dict(shuffle):
    groups = {label: as_wide(shuffle.cube(ids)) for label, ids in shuffle.groups().items()}
    people = shuffle.people()
    covariates = {
        label: people.loc[shuffle(list(ids)), shuffle(COVARIATES)]
        for label, ids in shuffle.groups().items()
    }
    return Design.from_groups(groups, covariates=covariates)


def from_mne(shuffle):
    people, evokeds = shuffle.people(), []
    for subject in people.index:
        own = CUBE.sel(id=subject, channel=shuffle(CHANNELS))
        info = mne.create_info(own.indexes["channel"].tolist(), 4, "eeg")
        evokeds.append(mne.EvokedArray(own.to_numpy(), info))
    return Design.from_mne(evokeds, people["group"], covariates=people[COVARIATES])


def results(design, shuffle):
    """Statistics that depend on who is who, which channel is which, and the order of the times."""
    by_label = dict(shuffle([(1, 2.0), (2, -0.5), (3, -1.5)]))
    trend = Hypothesis(by_label, contrasts.polynomial(2, factor="time"))
    tests = [design.test(term) for term in ("group:channel", "age", "site:time", trend)]
    windows = [contrasts.window(*ends, factor="time") for ends in shuffle([(0, 0.5), (0.7, 0.8)])]
    loc = design.locate(
        Hypothesis(by_label, windows),
        ["channel", "time"],
        correction="cluster",
        adjacency={"channel": STAR.loc[shuffle(CHANNELS), shuffle(CHANNELS)]},
        n_resamples=19,
    )
    by_location = loc.table.sort_index()[["estimate", "se", "score"]]
    return [*(res.pvalue for res in tests), *by_location.to_numpy().ravel()]


@pytest.fixture(scope="module")
def expected():
    design = Design(CUBE, PEOPLE["group"], covariates=PEOPLE[COVARIATES])
    return results(design, list)


@pytest.mark.ignore_codes("skewed")
@pytest.mark.parametrize(
    "build",
    [
        from_frame,
        from_dicts,
        from_array,
        from_coordinates,
        from_subjects,
        from_long,
        from_polars,
        from_groups_and_one_frame,
        from_groups_and_a_dict,
        from_mne,
    ],
)
@settings(max_examples=6)
@given(seed=st.integers(0, 10_000))
def test_shuffling_and_storage_change_no_result(expected, build, seed):
    shuffle = Shuffler(seed)
    np.testing.assert_allclose(results(build(shuffle), shuffle), expected, rtol=1e-7)
