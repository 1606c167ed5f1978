"""Print what a release gives, as the JSON files beside this one hold it.

From the folder ``tests``, with a checkout of that release as ``PYTHONPATH``::

    python -m released.record numbers > released/1.3.0.json
    python -m released.record warnings > released/1.3.0-warnings.json

A call that fails under that release is left out, and named on stderr. Warnings are recorded by
their codes, which 1.2 and earlier releases do not have.
"""

import json
import sys
import warnings

import numpy as np

from hdrm import HDRMWarning

from . import analyses, calls, warning_inputs

CALLS = calls.CALLS | analyses.CALLS


def rounded(numbers):
    """A flat list of numbers with ten digits, or a dict of such lists."""
    if isinstance(numbers, dict):
        return {name: rounded(values) for name, values in numbers.items()}
    return [float(f"{number:.10g}") for number in np.asarray(numbers, float).ravel()]


def numbers_of(call):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HDRMWarning)
        warnings.filterwarnings("ignore", "the matrix subclass", PendingDeprecationWarning)
        return rounded(call())


def codes_raised_by(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", HDRMWarning)
        call()
    return sorted({each.message.code for each in caught if issubclass(each.category, HDRMWarning)})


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
        "numbers": (CALLS, numbers_of),
        "warnings": (warning_inputs.INPUTS, codes_raised_by),
    }
    record(*subjects[sys.argv[1]])
