"""Does the effect of education on trust vary by region? Two ordered logits, and a table for a paper."""

import numpy as np
import pandas as pd
import seqpost as sp

rng = np.random.default_rng(0)
survey = pd.DataFrame({"region": rng.integers(12, size=300), "education": rng.normal(size=300)})
slopes = rng.normal(0.6, 0.7, 12)[survey["region"]]
survey["trust"] = np.digitize(slopes * survey["education"] + rng.logistic(size=300), [-1, 0.5, 2])

formulas = {"(1)": "trust ~ education", "(2)": "trust ~ education + (0 + education | region)"}
fits = {
    name: sp.sample(sp.OrderedLogit.from_formula(formula, survey), nse=0.01, seed=1)
    for name, formula in formulas.items()
}
print(sp.table(fits))
print(fits["(2)"].group_effects("region"))
