"""Conjugate regressions whose prior is far wider than their posterior."""

import numpy as np
import pytest
import seqpost as sp
from scipy import special
from seqpost._importance.weights import tempered
from support import assert_estimates


def exact_log_ml(X, y, precision, shape, rate):
    gram = X.T @ X + precision * np.eye(X.shape[1])
    b, after = np.linalg.solve(gram, X.T @ y), shape + len(y) / 2
    squares = ((y - X @ b) ** 2).sum() + precision * b @ b
    volume = (
        X.shape[1] * np.log(precision) - np.linalg.slogdet(gram)[1] - len(y) * np.log(2 * np.pi)
    )
    gammas = special.gammaln(after) - special.gammaln(shape)
    return volume / 2 + gammas + shape * np.log(rate) - after * np.log(rate + squares / 2)


@pytest.mark.parametrize(("rows", "shape"), [(2, 0.01), (3, 0.01), (5, 0.01), (42, 0.001)])
def test_the_textbook_vague_prior(rows, shape):
    rng = np.random.default_rng(rows)
    X = np.column_stack([np.ones(rows), rng.normal(0, 5, rows)])
    y = X @ [3000, 180] + rng.normal(0, 300, rows)
    fit = sp.sample(sp.LinearRegression(X, y, sp.NormalGamma(0, 1e-6, shape, shape)), seed=1)
    assert_estimates(fit.log_ml, exact_log_ml(X, y, 1e-6, shape, shape))
    assert fit.log_ml.nse < 0.01


def test_a_draw_from_the_far_tail_has_no_weight_and_gives_no_warning():
    weights = tempered(np.array([0.0, np.log(4), -1.7e308]))
    np.testing.assert_allclose(weights, [1 / 9, 8 / 9, 0])
