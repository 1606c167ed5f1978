"""Small data sets and comparisons that many tests use."""

import itertools
import os
import re
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hdrm import HDRMWarning, RepeatedMeasuresDesign

NAMED = ("whole", "sub", "interaction", "identical", "flat")
NUMBER = r"(-?\d+(?:\.\d+)?(?:e[-+]\d+)?)"
# Tiny random samples set off the data warnings now and then; tests of other things ignore them.
quiet = pytest.mark.filterwarnings("ignore::hdrm.HDRMWarning")


@contextmanager
def recorded_warnings():
    """A list that holds hdrm's warnings once the block has ended. Others are passed on."""
    ours = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", HDRMWarning)
        yield ours
    for each in caught:
        if issubclass(each.category, HDRMWarning):
            assert str(each.message).count(f"[{each.message.code}]") == 1
            ours.append(each)
        else:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)


@contextmanager
def recorded_codes():
    """A set that holds the codes of the block's warnings once it has ended."""
    codes = set()
    with recorded_warnings() as caught:
        yield codes
    codes.update(each.message.code for each in caught)


def with_codes(call, *arguments, **options):
    """The call's result, and the message of each of its warnings under that warning's code."""
    with recorded_warnings() as caught:
        result = call(*arguments, **options)
    messages = {}
    for warning in (each.message for each in caught):
        messages[warning.code] = f"{messages.get(warning.code, '')} {warning.message}".strip()
    return result, messages


def codes_of(call, *arguments, **options):
    return set(with_codes(call, *arguments, **options)[1])


def codes_in(result):
    """The codes that a result keeps, those of its design included."""
    return {warning.code for warning in result.warnings}


@contextmanager
def warns(*codes, match=""):
    """The block must give warnings with these codes and no others. `match` is for their details."""
    with recorded_warnings() as caught:
        yield caught
    ours = [each.message for each in caught]
    found = {warning.code for warning in ours}
    assert found == set(codes), f"expected {sorted(codes)}, got {sorted(found)}: {ours}"
    assert re.search(match, " ".join(w.message for w in ours)), f"{match!r} is not in {ours}"


def blas_environment(n_threads):
    """The variables that give a new process so many threads, whichever BLAS it has."""
    libraries = ("OPENBLAS", "MKL", "BLIS", "OMP")
    return {f"{library}_NUM_THREADS": str(n_threads) for library in libraries}


def centring(k):
    return np.eye(k) - 1 / k


def averaging(k):
    return np.full((k, k), 1 / k)


def projection(h):
    h = np.atleast_2d(h)
    return np.linalg.pinv(h, 1e-10) @ h


def named_matrices(name, a, d):
    whole = {"sub": averaging, "flat": np.eye}.get(name, centring)
    sub = {"whole": averaging, "identical": np.eye}.get(name, centring)
    return whole(a), sub(d)


def draw(sizes, d, seed=0, effect=0.3):
    """One array per group, with unequal covariances and means."""
    rng = np.random.default_rng(seed)
    dims = np.broadcast_to(d, len(sizes))
    return [
        rng.normal(size=(n, k)) @ (np.eye(k) + 0.4 * rng.normal(size=(k, k)) / np.sqrt(k))
        + effect * rng.normal(size=k)
        for n, k in zip(sizes, dims, strict=True)
    ]


def stacked(groups):
    return np.vstack(groups), np.repeat(np.arange(len(groups)), [len(g) for g in groups])


def design_of(groups):
    return RepeatedMeasuresDesign(*stacked(groups))


def numbers(res):
    return [res.statistic, res.f_hat, res.q_statistic, *res.traces]


def assert_same(res, other, rtol=1e-9):
    np.testing.assert_allclose(numbers(res), numbers(other), rtol=rtol)
    assert res.pvalue == pytest.approx(other.pvalue, rel=1000 * rtol)


def assert_same_table(first, second, **tolerances):
    """Two outcomes of `with_codes`: the tables are equal, and came with the same codes."""
    (table, messages), (other, other_messages) = first, second
    pd.testing.assert_frame_equal(table, other, **tolerances)
    assert messages.keys() == other_messages.keys(), f"{messages} against {other_messages}"


def by_both_routes(analysis):
    """Its results by the Gram and by the scatter route, which must warn with the same codes."""
    results, codes = [], []
    for route in ("gram", "scatter"):
        with pytest.MonkeyPatch.context() as patch, recorded_codes() as found:
            patch.setattr("hdrm._linalg.routes.choose_route", lambda *_, route=route: route)
            results.append(analysis())
        codes.append(found)
    assert codes[0] == codes[1], f"Gram warns of {codes[0]}, and scatter of {codes[1]}"
    return results


def assert_same_w_and_f(res, other, rtol=1e-9):
    assert res.statistic == pytest.approx(other.statistic, rel=rtol, abs=rtol)
    assert res.f_hat == pytest.approx(other.f_hat, rel=rtol)


def long_table(sizes=(7, 8), times=(1, 5, 20, 100), seed=0):
    """Groups "a", "b", ... with subjects "s0", "s1", ... and the wide data behind them."""
    x, codes = stacked(draw(sizes, len(times), seed))
    rows = [
        (f"s{j}", "abcdef"[codes[j]], time, x[j, t])
        for j, (t, time) in itertools.product(range(len(x)), enumerate(times))
    ]
    return pd.DataFrame(rows, columns=["subject", "group", "time", "value"]), x, codes


def f_numbers(res):
    return [res.fvalue, res.df_num, res.df_denom, res.pvalue]


def read(pattern, text):
    """The numbers at each # of a regular expression."""
    found = re.search(pattern.replace("#", NUMBER), str(text))
    assert found, f"{pattern!r} is not in {text}"
    return [float(number) for number in found.groups()]


def key_of(figure):
    """The entries of a figure's one legend, on one line."""
    (legend,) = figure.legends or [ax.get_legend() for ax in figure.axes if ax.get_legend()]
    return " ".join("; ".join(text.get_text() for text in legend.get_texts()).split())


def summary_numbers(summary):
    """The row of results in a test's summary, by the title of each column."""
    titles, numbers = summary.tables[1].data
    return {
        title: float(cell.removeprefix("<")) for title, cell in zip(titles, numbers, strict=True)
    }


def welch(design, *args, **options):
    return design.test(*args, method="welch", **options)


def trial():
    """A made-up trial: 37 subjects in 3 arms, 24 weeks. `observed` lacks some of `full`."""
    return pd.read_csv(Path(__file__).with_name("trial.csv"))


def wide(columns, effect=0.0, n=10, seed=0):
    """2n subjects with ids from 1, and their groups; `effect` is added to the second group."""
    rng, columns = np.random.default_rng(seed), list(columns)
    x = 20 + rng.normal(size=(2 * n, len(columns))) + rng.normal(size=(2 * n, 1))
    x[n:] += effect
    index = pd.Index(range(1, 2 * n + 1), name="id")
    return pd.DataFrame(x, index, columns), pd.Series(np.repeat(["ctl", "trt"], n), index, name="g")


def long(levels, effect=0.0, **options):
    """The same data for the formula ``y ~ g * t | id``."""
    w, g = wide(levels, effect, **options)
    return (
        w.assign(g=g).reset_index().melt(["id", "g"], var_name="t", value_name="y").infer_objects()
    )


def read_or_skip(name, source):
    path = Path(os.environ.get("HDRM_DATA", ""), name)
    if not os.environ.get("HDRM_DATA") or not path.is_file():
        pytest.skip(f"set HDRM_DATA to a folder with {name}, {source}")
    return pd.read_csv(path)
