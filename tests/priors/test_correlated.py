"""Normal arrays whose covariances are parameters, against SciPy's densities."""

import numpy as np
import pytest
import seqpost as sp
from scipy import stats

PARENTS = {
    "m": sp.Dist(stats.norm, shape=2),
    "S": stats.invwishart(5, np.eye(2) + 0.4),
    "R": sp.LKJ(3, 2),
}
FIXED = np.eye(3) + 0.6


def prior_of(entries):
    return sp.PythonModel(entries, 1, print)._inner.prior


@pytest.mark.parametrize(
    ("law", "density"),
    [
        (
            sp.Dist(stats.multivariate_normal, "m", "S", shape=(4, 2)),
            lambda x, p: stats.multivariate_normal(p["m"], p["S"]).logpdf(x).sum(),
        ),
        (
            sp.Dist(stats.multivariate_normal, cov="R", scale=[1, 2, 3]),
            lambda x, p: stats.multivariate_normal(
                cov=p["R"] * np.outer([1, 2, 3], [1, 2, 3])
            ).logpdf(x),
        ),
        (
            sp.Dist(stats.matrix_normal, 0.5, "R", "S"),
            lambda x, p: stats.matrix_normal(np.full((3, 2), 0.5), p["R"], p["S"]).logpdf(x),
        ),
        (
            sp.Dist(stats.matrix_normal, rowcov=FIXED, colcov="S"),
            lambda x, p: stats.matrix_normal(None, FIXED, p["S"]).logpdf(x),
        ),
    ],
)
def test_the_density_is_scipys(law, density):
    whole, parents = prior_of(PARENTS | {"x": law}), prior_of(PARENTS)
    theta = whole.draw(5, np.random.default_rng(0))
    natural = whole.constrain(theta)[0]
    p = whole.named(natural)
    actual = whole.log_density(theta, True) - parents.log_density(theta[: parents.dims], True)
    expected = [density(p["x"][i], {name: p[name][i] for name in PARENTS}) for i in range(5)]
    np.testing.assert_allclose(actual, expected, 1e-9)
    np.testing.assert_allclose(whole.unconstrain(natural), theta, 1e-7)


@pytest.mark.parametrize(
    ("law", "cause"),
    [
        (sp.Dist(stats.multivariate_normal, "m", "R"), "other shapes"),
        (sp.Dist(stats.multivariate_normal, 0, "m"), "square matrix"),
        (sp.Dist(stats.multivariate_normal, 0, [[1, 2], [2, 1]]), "positive definite"),
        (sp.Dist(stats.multivariate_normal, 0, "S", lower=0), "truncated"),
        (sp.Dist(stats.multivariate_normal, lambda p: 0, "S"), "finite numbers"),
    ],
)
def test_a_mistake_is_named(law, cause):
    with pytest.raises(sp.InputError, match=cause):
        prior_of(PARENTS | {"x": law})
