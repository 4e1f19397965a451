"""A quantile that lies beyond nearly all the draws has no error bar."""

import numpy as np


def test_a_level_beyond_the_draws_has_an_infinite_nse(garch_fit):
    errors = ["value_at_risk_nse", "expected_shortfall_nse"]
    assert np.isinf(garch_fit.forecast(level=1e-9)[errors]).all(axis=None)
    assert np.isfinite(garch_fit.forecast(level=0.01)[errors]).all(axis=None)
    table = garch_fit.quantiles([1e-6, 0.5, 0.9999])
    assert np.isfinite(table.filter(like="_nse")).sum().tolist() == [0, len(table), 0]
