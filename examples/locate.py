"""Draw the README's figure: `python examples/locate.py docs/locate.png`."""

import sys

import matplotlib.pyplot as plt

from hdrm import RepeatedMeasuresDesign, datasets

data = datasets.load_fertility()
design = RepeatedMeasuresDesign.from_formula(
    "fertility ~ continent * year | country", data, data["continent"].isin(["Africa", "Asia"])
)
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.6), layout="constrained")
design.plot_profiles(ax=left)
design.locate("continent", rng=1).plot(ax=right)
figure.savefig(sys.argv[1], dpi=90)
