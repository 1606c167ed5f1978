from hdrm import RepeatedMeasuresDesign, datasets

# 52 years in each country. Countries are not strictly independent.
data = datasets.load_fertility().query("continent in ['Africa', 'Asia']")
design = RepeatedMeasuresDesign.from_formula("fertility ~ continent * year | country", data)
loc = design.locate("continent", over="year", rng=1)
loc.plot().savefig("fertility.png")
print(loc.sentence())
