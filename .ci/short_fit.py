"""A short fit with a closed form, for a build by another compiler or for another machine."""

import platform
import sys

import numpy as np
import seqpost as sp
from scipy import stats
from seqpost import _core

rng = np.random.default_rng(1)
X = np.column_stack([np.ones(30), rng.normal(size=30)])
y = X @ [1, 2] + rng.normal(size=30)
truth = stats.multivariate_t(np.zeros(30), np.eye(30) + X @ X.T, df=4).logpdf(y)
fit = sp.sample(
    sp.LinearRegression(X, y, sp.NormalGamma(0, 1, 2, 2)), groups=8, particles=256, seed=1
)
built = f"{platform.machine()} {_core.COMPILER}"
print(built, fit.device, fit.log_ml, f"against {truth:.4f}")
assert sys.argv[1] in built and abs(fit.log_ml.value - truth) < 6 * fit.log_ml.nse < 0.3

try:
    fit.model.log_likelihood(fit.theta, device="cuda")
except sp.DeviceError as error:
    assert str(error).startswith("built without CUDA"), error
else:
    sys.exit("a build without CUDA did not refuse the device")
