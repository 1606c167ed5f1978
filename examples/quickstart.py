from hdrm import RepeatedMeasuresDesign, datasets

# 48 US states in 4 regions, 80 years each. States are not strictly independent.
data = datasets.load_income()
design = RepeatedMeasuresDesign.from_formula("growth ~ C(region) * C(year) | state", data)
res = design.test(hypothesis="interaction", cov_equal=False)
print(res.summary())
