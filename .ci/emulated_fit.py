"""The paper's egarch_23 on the first returns, by CUDA kernels that NVRTC compiles at first use."""

import numpy as np
import seqpost as sp
from scipy import special
from seqpost import _core
from support import egarch, egarch_prior

assert not _core.CUDA_ARCHS, "this install has kernels that nvcc built"
y = sp.datasets.sp500()[:12]
# The default's mixtures in 17 dimensions would take the stand-in five minutes to fit.
settings = sp.Settings.paper(max_steps=5)
fit = sp.sample(sp.EGARCH(y, 2, 3), settings, groups=16, particles=128, seed=1, device="cuda")

# So few rows leave the posterior close enough to the prior for plain Monte Carlo.
theta = np.random.default_rng(0).normal(*egarch_prior(2, 3), (400_000, 17))
with np.errstate(all="ignore"):
    logs = egarch(theta[(theta[:, -3:] > -3).all(axis=1)], y.to_numpy(), 2)[0].sum(axis=1)
logs = np.nan_to_num(logs, nan=-np.inf)
truth, error = special.logsumexp(logs) - np.log(len(logs)), np.linalg.norm(special.softmax(logs))
print(f"{fit.device}: log ML {fit.log_ml}, against {truth:.3f} ± {error:.3f}")
assert fit.log_ml.nse < 0.1 and abs(fit.log_ml.value - truth) < 5 * np.hypot(fit.log_ml.nse, error)
