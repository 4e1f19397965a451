"""Conjugate regressions whose prior is far wider than their posterior."""

import numpy as np
import pytest
import seqpost as sp
from regressions import conjugate
from support import assert_estimates


@pytest.mark.parametrize(("rows", "shape"), [(2, 0.01), (3, 0.01), (5, 0.01), (42, 0.001)])
def test_the_textbook_vague_prior(rows, shape):
    rng = np.random.default_rng(rows)
    X = np.column_stack([np.ones(rows), rng.normal(0, 5, rows)])
    y = X @ [3000, 180] + rng.normal(0, 300, rows)
    model, log_ml = conjugate(X, y, 1e-6, shape)
    fit = sp.sample(model, seed=1)
    assert_estimates(fit.log_ml, log_ml)
    assert fit.log_ml.nse < 0.01
