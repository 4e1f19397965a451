"""Models with many parameters, against answers by quadrature."""

import large_models
import numpy as np
import pytest
import seqpost as sp
import threadpoolctl
from scipy import special, stats
from support import assert_estimates, assert_mean


@pytest.fixture(scope="module")
def hierarchy():
    model, truth = large_models.hierarchy(100, seed=5)
    return model, truth, sp.sample(model, seed=1, nse=0.01)


# Hierarchies of one size share their kernels. The last two cases are dear, so their fits are smaller.
SMALLER = {"groups": 16, "particles": 64}
CASES = {
    "groups alike": (lambda: large_models.hierarchy(64, 1, spread=0.05), {}),
    "precise data": (lambda: large_models.hierarchy(64, 2, noise=0.01), {}),
    "crossed": (lambda: large_models.crossed(3, size=200), {}),
    "logit": (lambda: large_models.intercepts(4), {}),
    "random walk": (lambda: large_models.random_walk(5, size=80), SMALLER),
    "thousands": (lambda: large_models.hierarchy(2000, 6), SMALLER),
}
QUICK = ("groups alike", "precise data")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow) for name in CASES]
)
def test_log_ml(name):
    make, size = CASES[name]
    model, truth = make()
    fit = sp.sample(model, seed=1, nse=0.03, **size)
    assert "flow" in fit.method and fit.log_ml.nse < 0.05
    assert_estimates(fit.log_ml, truth, 1e-3)


@pytest.mark.slow
def test_neither_our_threads_nor_those_of_blas_change_a_bit():
    model, _ = large_models.hierarchy(300, 7)
    answers = set()
    for ours, of_blas in [(1, 1), (3, 2)]:
        with threadpoolctl.threadpool_limits(of_blas, "blas"):
            before = threadpoolctl.threadpool_info()
            answers.add(sp.sample(model, seed=1, nse=0.05, threads=ours, **SMALLER).log_ml.value)
            assert all(library in threadpoolctl.threadpool_info() for library in before)
    assert len(answers) == 1


@pytest.mark.slow
def test_annealing_goes_past_the_usual_budget_while_the_weights_are_poor():
    """Each log rate's posterior is skewed, which no flow fits, and log ML is a sum of integrals."""
    counts = np.random.default_rng(0).poisson(0.3, 200)

    def step(p, state, y, cell):
        return stats.poisson(np.exp(p["x"][:, int(cell[0])])), state

    prior = {"x": sp.Dist(stats.norm, -3, 4, shape=len(counts))}
    model = sp.StepModel(prior, counts, step, exog=np.arange(len(counts))[:, None])
    model._inner.most_evaluations = 60_000_000
    fit = sp.sample(model, seed=1)
    x = np.linspace(-35, 8, 8001)
    joint = stats.poisson.pmf(counts[:, None], np.exp(x)) * stats.norm.pdf(x, -3, 4)
    assert fit.warnings == []
    assert_estimates(fit.log_ml, np.log(joint.sum(axis=1) * (x[1] - x[0])).sum())


@pytest.mark.slow
def test_radon(shared):
    model, truth = large_models.radon(shared / "data", "radon_mn")
    fit = sp.sample(model, seed=1)
    assert not fit.warnings
    assert_estimates(fit.log_ml, truth, 0.003)
    assert_mean(fit, "tau", 0.149, 0.0005)
    assert_mean(fit, "sigma", 0.730, 0.0005)


def test_a_replay_has_the_same_bits_however_it_is_shared(hierarchy, tmp_path):
    model, truth, fit = hierarchy
    fit.design.save(tmp_path / "design.nc")
    one = sp.sample(model, design=fit.design, seed=2, threads=1, batch_groups=3)
    other = sp.sample(model, design=sp.load(tmp_path / "design.nc"), seed=2, threads=2)
    assert one.log_ml == other.log_ml != fit.log_ml
    np.testing.assert_array_equal(one.theta, other.theta)
    assert_estimates(one.log_ml, truth)


@pytest.mark.slow
def test_it_shows_the_few_that_matter_and_saves_each_value_once(hierarchy, tmp_path):
    _, _, fit = hierarchy
    assert (
        "u has 97 elements" in repr(fit) and "u[3]" not in repr(fit) and len(fit.moments()) == 100
    )
    assert [axes.get_title() for axes in fit.plot.marginals().axes] == ["mu", "tau", "sigma"]
    fit.report(tmp_path / "fit.html")
    assert "u[3]" not in (tmp_path / "fit.html").read_text()
    fit.save(path := tmp_path / "fit.nc")
    loaded = sp.load(path)
    assert path.stat().st_size < 1.1 * fit.theta.nbytes
    assert loaded.draws().equals(fit.draws()) and repr(loaded) == repr(fit)
    assert (
        loaded.cycles.empty
        and loaded.steps.empty
        and fit.to_datatree(8).posterior["u"].shape[-1] == 97
    )


@pytest.mark.slow
def test_a_score_and_an_update_agree_with_shorter_fits():
    rng = np.random.default_rng(0)
    y, x = rng.normal(size=200), np.arange(200)[:, None] % 70

    def model(size):
        def step(p, state, y, x):
            return stats.norm(p["u"][:, int(x[0])]), state

        return sp.StepModel({"u": sp.Dist(stats.norm, shape=70)}, y[:size], step, exog=x[:size])

    def truth(size):
        return stats.multivariate_normal(cov=np.eye(size) + (x[:size] == x[:size].T)).logpdf(
            y[:size]
        )

    first = sp.sample(model(150), burn_in=100, seed=1)
    assert_estimates(first.log_score, truth(150) - truth(100), 1e-9)
    assert_estimates(first.update((y[150:], x[150:])).log_ml, truth(200), 1e-9)


@pytest.mark.slow
def test_the_predictive_record_is_made_on_request():
    model, _ = large_models.hierarchy(64, seed=5)
    fit = sp.sample(model, groups=8, particles=64, seed=1)
    assert "flow" in fit.method
    assert fit.predictive["log_pl"].sum() == pytest.approx(fit.log_ml.value)
    assert fit.predictive["pit"].between(0, 1).all()


def test_draws_from_elsewhere(hierarchy):
    model, truth, fit = hierarchy
    for draws in (fit.draws(), fit.to_datatree(32)):
        again = sp.sample(model, start=draws, seed=3)
        assert "no other mode" in repr(again)
        assert_estimates(again.log_ml, truth)


def test_draws_from_elsewhere_for_a_small_model():
    y = np.array([0, 1, 1, 0, 1, 1, 1])
    model = sp.StepModel({"p": stats.uniform()}, y, lambda p, s, y: (stats.bernoulli(p["p"]), s))
    fit = sp.sample(model, start={"p": stats.beta(6, 3).rvs((4, 200), 0)}, seed=1)
    assert_estimates(fit.log_ml, special.betaln(6, 3), 1e-9)
    np.testing.assert_allclose(fit.predictive["log_pl"][:2], np.log([1 / 2, 1 / 3]), 0.02)
    assert_estimates(fit.update([1]).log_ml, special.betaln(7, 3), 1e-9)
    for draws, cause in [
        ({"q": y}, "no value for p"),
        ({"p": y / 2 + 0.1}, "2 distinct"),
        (y, "by name"),
        ({"p": np.arange(99.0)}, "support"),
    ]:
        with pytest.raises(sp.InputError, match=cause):
            sp.sample(model, start=draws)
