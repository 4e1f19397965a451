from pathlib import Path

import seqpost as sp
from scipy import stats

my_garch = sp.register_model(
    "my_garch",
    Path(__file__).with_suffix(".cu"),
    prior={
        "mu": stats.norm(0, 0.001),
        "omega": stats.lognorm(2, scale=2e-6),
        ("alpha", "beta"): stats.dirichlet([1, 6, 1]),  # So that alpha + beta < 1.
        "nu": stats.gamma(2, loc=2, scale=5),
    },
    functions=["log_volatility"],
)

if __name__ == "__main__":
    model = my_garch(sp.datasets.sp500()[-1000:])
    print(sp.check_model(model))
    print(sp.sample(model, groups=16, seed=1))
