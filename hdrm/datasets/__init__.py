"""Example data, as long tables ready for `RepeatedMeasuresDesign.from_formula`."""

from hdrm.datasets._downloaded import load_birthrates, load_eeg
from hdrm.datasets._shipped import load_fertility, load_income

__all__ = ["load_birthrates", "load_eeg", "load_fertility", "load_income"]
