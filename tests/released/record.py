"""Print what a release gives, as the JSON files beside this one hold it.

From the folder ``tests``, with a checkout of that release as ``PYTHONPATH``::

    python -m released.record figures > released/1.2.0.json
    python -m released.record warnings > released/1.2.0-warnings.json

A call that fails under that release is left out, and named on stderr.
"""

import json
import sys
import warnings

import numpy as np

from hdrm import HDRMWarning

from . import analyses, calls, warning_inputs, warning_kinds

CALLS = calls.CALLS | analyses.CALLS


def rounded(figures):
    """A flat list of numbers with ten digits, or a dict of such lists."""
    if isinstance(figures, dict):
        return {name: rounded(values) for name, values in figures.items()}
    return [float(f"{figure:.10g}") for figure in np.asarray(figures, float).ravel()]


def figures_of(call):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HDRMWarning)
        warnings.filterwarnings("ignore", "the matrix subclass", PendingDeprecationWarning)
        return rounded(call())


def record(calls_by_name, outcome_of):
    lines = []
    for name, call in calls_by_name.items():
        try:
            lines.append(f"{json.dumps(name)}: {json.dumps(outcome_of(call))}")
        except Exception as error:
            print(f"Left out {name!r}: {error!r}", file=sys.stderr)
    print("{\n" + ",\n".join(lines) + "\n}")


if __name__ == "__main__":
    subjects = {
        "figures": (CALLS, figures_of),
        "warnings": (warning_inputs.INPUTS, warning_kinds.kinds_raised_by),
    }
    record(*subjects[sys.argv[1]])
