"""The calibration benchmark's truths must be of the models that it fits."""

import calibration
import numpy as np
import pytest
from reference import log_prior
from seqpost._model.model import inner_model


@pytest.mark.parametrize("name", ["garch", "gjr:t", "egarch:1,1"])
def test_the_reference_has_the_prior_of_each_stock_model(name, returns):
    model = calibration.MODELS[name](returns[:100])
    prior = inner_model(model).prior
    theta = prior.draw(20, np.random.default_rng(0))
    np.testing.assert_allclose(log_prior(model, theta.T), prior.log_density(theta, False))
