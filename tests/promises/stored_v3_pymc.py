"""The run behind v3/pymc.nc. Run under that release, it writes that file."""

import sys

import numpy as np
import seqpost as sp

EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])


def schools(effects=EFFECTS, spread=5):
    import pymc as pm

    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", spread), shape=8)
        pm.StudentT("effect", nu=5, mu=theta, sigma=12, observed=effects)
    return sp.from_pymc(model)


if __name__ == "__main__":
    fit = sp.sample(schools(), groups=4, particles=48, seed=1)
    fit.save(sys.argv[1])
    print(fit.log_ml.value, fit.moments().loc["mu", "mean"])
