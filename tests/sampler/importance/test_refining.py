"""A mixture that has converged on a curved posterior leaves weights with a light tail."""

import numpy as np
import pytest
import seqpost as sp
from exact_targets import TARGETS
from support import assert_estimates, assert_mean


@pytest.mark.slow
def test_a_thin_curved_sheet():
    target = TARGETS["sheet"]()
    # Half of the usual groups learn the same mixture as all of them.
    fits = [sp.sample(target.model, groups=16, seed=seed) for seed in range(1, 5)]
    for fit in fits:
        assert_estimates(fit.log_ml, target.log_ml)
        assert_mean(fit, target.parameter, target.mean)
        assert fit.warnings == []
    # A mixture fitted to one batch gives about 0.67, and each k has an SD under 0.1.
    assert np.mean([fit.pareto_k for fit in fits]) < 0.6
