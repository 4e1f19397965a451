"""Fits a model at one known point, so that a test can compare its states with a filter's."""

import seqpost as sp
from scipy import stats


def fit_at(make, p):
    """Returns a fit of `make(prior=...)` whose prior holds each parameter at its value in `p`."""
    model = make(prior={name: stats.uniform(value, 1e-9) for name, value in p.items()})
    return sp.sample(model, sp.Settings.paper(), groups=2, particles=64, seed=1, precision="double")
