"""Priors and draws as SciPy's random variables and Stan spell them."""

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from scipy import stats
from seqpost._model.model import inner_model
from seqpost._sampler.run.start import read_start_draws

needs_random_variables = pytest.mark.skipif(
    not hasattr(stats, "Normal"), reason="SciPy has random variables from release 1.15"
)


def flat(prior):
    return sp.PythonModel(prior, 1, lambda p, start, stop: np.zeros(len(next(iter(p.values())))))


class Ramp(stats.rv_continuous):
    """The density 2x on (0, 1)."""

    def _pdf(self, x):
        return 2 * x

    def _ppf(self, u):
        return np.sqrt(u)


@needs_random_variables
@pytest.mark.parametrize(
    ("spelled", "laws"),
    [
        (lambda: stats.Normal(mu=[0, 5], sigma=2), [stats.norm(0, 2), stats.norm(5, 2)]),
        (lambda: stats.Uniform(a=[0, 5], b=6), [stats.uniform(0, 6), stats.uniform(5, 1)]),
        (lambda: 2 * stats.Normal() + np.array([0, 5]), [stats.norm(0, 2), stats.norm(5, 2)]),
        (
            lambda: stats.truncate(stats.Normal(), lb=[0, 1]),
            [stats.halfnorm(), stats.truncnorm(1, np.inf)],
        ),
        (lambda: Ramp(a=0, b=1)(loc=[0, 1, 2]), [stats.beta(2, 1, loc) for loc in range(3)]),
    ],
)
def test_array_arguments_make_a_vector(spelled, laws):
    model = flat({"b": spelled()})
    draws = model.prior_draws(2000, seed=1)
    assert list(draws) == [f"b[{i}]" for i in range(len(laws))]
    terms = inner_model(model).prior.terms
    for (_, values), law, term in zip(draws.items(), laws, terms, strict=True):
        assert stats.kstest(values, law.cdf).pvalue > 1e-4
        some = values.to_numpy()[:5]
        np.testing.assert_allclose(term.log_density(some), law.logpdf(some))


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="SciPy has it from release 1.16")
def test_a_discrete_random_variable_is_refused():
    with pytest.raises(sp.InputError, match="prior of k is discrete"):
        flat({"k": stats.Binomial(n=5, p=0.5)})


@pytest.mark.parametrize(
    ("arguments", "names"),
    [
        ({"shape": 3}, ["b[0]", "b[1]", "b[2]"]),
        ({"shape": 3}, ["b[1]", "b[2]", "b[3]"]),
        ({"shape": 3}, ["b.1", "b.2", "b.3"]),
        ({"shape": (2, 2)}, ["b[1,1]", "b[1,2]", "b[2,1]", "b[2,2]"]),
        ({"shape": (2, 2)}, ["b.1.1", "b.1.2", "b.2.1", "b.2.2"]),
        ({"labels": ["age", "dose"]}, ["b[1]", "b[2]"]),
        ({"labels": [1, 2, 3]}, ["b[1]", "b[2]", "b[3]"]),
        ({"labels": [2, 1]}, ["b[2]", "b[1]"]),
        ({"labels": [1, 2, 3]}, ["b[0]", "b[1]", "b[2]"]),
    ],
)
def test_each_draw_goes_to_its_own_element(arguments, names):
    model = inner_model(flat({"b": sp.Dist(stats.norm, **arguments)}))
    values = np.random.default_rng(0).normal(size=(40, len(names)))
    table = pd.DataFrame(values, columns=names).assign(lp__=0.0)
    np.testing.assert_array_equal(read_start_draws(model, table.iloc[:, ::-1]), values.T)


def test_a_vector_with_an_element_absent_is_not_shifted():
    model = inner_model(flat({"b": sp.Dist(stats.norm, shape=3)}))
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 2)), columns=["b[1]", "b[2]"])
    with pytest.raises(sp.InputError, match=r"no value for b\[0\]"):
        read_start_draws(model, table)
