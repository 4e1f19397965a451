"""Large models, and the zeros of a solution that the filter passes over."""

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from scipy import linalg, stats

ESTIMATED = "estimated_params; rho, beta_pdf, 0.5, 0.2; end;"


def autoregression_log_density(y, rho, variance):
    covariance = linalg.toeplitz(rho ** np.arange(len(y))) * variance / (1 - rho**2)
    return stats.multivariate_normal(cov=covariance).logpdf(y)


@pytest.mark.slow
def test_a_model_of_300_variables_and_100_states(tmp_path):
    """Each p is the discounted sum of z, and the observed one is their mean 99 periods earlier."""
    count = 198
    discounts = np.linspace(0.1, 0.9, count)
    names = [f"p{i}" for i in range(count)]
    equations = [f"p{i} = {beta} * p{i}(+1) + z;" for i, beta in enumerate(discounts)]
    (tmp_path / "large.mod").write_text(
        f"var z m y {' '.join(names)}; varexo e; parameters rho; rho = 0.5;\n"
        f"model(linear); z = rho * z(-1) + e; {' '.join(equations)}\n"
        f"m = ({' + '.join(names)}) / {count}; y = m(-99); end;\n"
        f"shocks; var e; stderr 1; end; {ESTIMATED} varobs y;"
    )
    y = np.random.default_rng(0).normal(size=12)
    y[5] = np.nan
    model = sp.DSGE(tmp_path / "large.mod", pd.DataFrame({"y": y}))
    assert model._inner.kernel.sizes.variables == 299
    loading, seen = np.mean(1 / (1 - 0.6 * discounts)), np.isfinite(y)
    covariance = linalg.toeplitz(0.6 ** np.arange(12)) * loading**2 / (1 - 0.6**2)
    expected = stats.multivariate_normal(cov=covariance[seen][:, seen]).logpdf(y[seen])
    np.testing.assert_allclose(model.log_likelihood({"rho": 0.6}), expected, 1e-9)


def test_a_closed_block_that_another_determines_is_not_taken_for_sparse(tmp_path):
    """Money is passive, so it is the debt that fixes inflation, whose own equation never names it."""
    (tmp_path / "fiscal.mod").write_text(
        "var p b z w; varexo e; parameters rho; rho = 0.5;\n"
        "model(linear); p(+1) = 0.5 * p; b = 1.25 * b(-1) - p + z; z = rho * z(-1) + e;\n"
        f"w = 0.5 * w(-1) + z; end; shocks; var e; stderr 1; end; {ESTIMATED} varobs p;"
    )
    y = np.random.default_rng(0).normal(size=12)
    model = sp.DSGE(tmp_path / "fiscal.mod", pd.DataFrame({"p": np.append(y, np.nan)}))
    # Surprise inflation has the present value of the surprise in the deficit.
    surprise = (1 - 0.5 / 1.25) / (1 - 0.6 / 1.25)
    expected = autoregression_log_density(y, 0.5, surprise**2)
    np.testing.assert_allclose(model.log_likelihood({"rho": 0.6}), expected, 1e-9)
