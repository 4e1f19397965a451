"""Ways of writing a NumPyro model that are common in tutorials and textbooks."""

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from scipy import stats
from support import assert_estimates, assert_mean

numpyro = pytest.importorskip("numpyro")
jax = pytest.importorskip("jax")
jnp = pytest.importorskip("jax.numpy")
scan = pytest.importorskip("numpyro.contrib.control_flow").scan
dist, handlers = numpyro.distributions, numpyro.handlers
plate, sample = numpyro.plate, numpyro.sample
pytestmark = pytest.mark.slow

SMALL = {"groups": 8, "particles": 256, "seed": 1, "threads": 1}
Y = np.array([0.3, -1.2, 0.8, 2.0, 1.1])
WITH_GAPS = np.array([0.5, np.nan, 1.4, np.nan, -0.2])
GAPS = np.flatnonzero(np.isnan(WITH_GAPS))


def filled(name="filler", law=None):
    values = sample(name, dist.Normal(9, 9).expand([2]).mask(False) if law is None else law)
    return jnp.asarray(WITH_GAPS).at[GAPS].set(values)


def test_a_masked_site_that_fills_gaps_has_its_hosts_density():
    def model():
        x = filled()
        sample("x", dist.Normal(sample("mean", dist.Normal(0, 2)), 1), obs=x)
        sample("y", dist.Normal(3 * x, 1), obs=Y)

    # All of x and y are jointly normal, and the gaps are left out of that.
    of_x = np.eye(5) + 4
    joint = np.block([[of_x, 3 * of_x], [3 * of_x, 9 * of_x + np.eye(5)]])
    values = np.append(WITH_GAPS, Y)
    seen = ~np.isnan(values)
    covariance = joint[np.ix_(seen, seen)]

    fit = sp.sample(sp.from_numpyro(model), **SMALL)
    assert_estimates(fit.log_ml, stats.multivariate_normal.logpdf(values[seen], cov=covariance))
    assert_mean(fit, "filler[1]", joint[3, seen] @ np.linalg.solve(covariance, values[seen]))
    assert fit.model.size == 8
    draws = fit.model.prior_draws(4000, seed=1)
    assert stats.kstest(draws["filler[0]"] - draws["mean"], "norm").pvalue > 1e-4
    with pytest.raises(sp.InputError, match="depends on an observed site's value"):
        fit.loo()


def test_a_host_may_depend_on_an_earlier_one_and_a_factor_may_stand_beside_them():
    def model():
        second = filled("late", dist.ImproperUniform(dist.constraints.real, (2,), ()))
        first = filled("early")
        sample("first", dist.Normal(1, 1), obs=first)
        sample("second", dist.Normal(2 * first, 1), obs=second)
        numpyro.factor("constant", -1.0)

    converted = sp.from_numpyro(model, potentials="likelihood")
    seen = np.delete(WITH_GAPS, GAPS)
    truth = stats.norm.logpdf(seen, 1).sum() + stats.norm.logpdf(seen, 2 * seen).sum() - 1
    assert converted.log_likelihood([[3.0, 4, 5, 6]])[0] == pytest.approx(truth)
    draws = converted.prior_draws(4000, seed=1)
    assert stats.kstest(draws["late[1]"] - 2 * draws["early[1]"], "norm").pvalue > 1e-4


def observed_twice(mean):
    x = filled()
    sample("x", dist.Normal(mean), obs=x)
    sample("again", dist.Normal(mean), obs=x)


def its_own_parent(mean):
    x = filled()
    sample("x", dist.Normal(mean * x.mean()), obs=x)


def ordered(mean):
    law = dist.ImproperUniform(dist.constraints.ordered_vector, (), (2,))
    sample("x", dist.Normal(mean), obs=sample("filler", law))


def in_two_scans(mean):
    def step(*_):
        return None, sample("filler", dist.Normal(mean))

    scan(lambda *_: scan(step, None, None, length=2), None, None, length=2)


def unwrapped_angle(_):
    with handlers.reparam(config={"filler": numpyro.infer.reparam.CircularReparam()}):
        sample("filler", dist.VonMises(0, 1))


@pytest.mark.parametrize(
    ("sites", "cause"),
    [
        (lambda m: sample("x", dist.Normal(m), obs=2 * filled()), "improper prior"),
        (lambda m: sample("x", dist.Normal(m), obs=filled()[:3]), "improper prior"),
        (
            lambda m: sample("x", dist.Normal(m), obs=filled(law=dist.HalfNormal().mask(False))),
            "improper prior",
        ),
        (observed_twice, "improper prior"),
        (ordered, "improper prior"),
        (its_own_parent, "depends on those very values"),
        (jax.jit(lambda m: sample("filler", dist.Normal(m), obs=1.0)), "inside jax.jit"),
        (in_two_scans, "inside two scans"),
        (unwrapped_angle, "If CircularReparam made it"),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(sites, cause):
    def model():
        mean = sample("mean", dist.Normal())
        sites(mean)
        sample("y", dist.Normal(mean), obs=0.5)

    with pytest.raises(sp.InputError, match=f"'filler.*{cause}"):
        sp.from_numpyro(model)


def test_a_support_holds_with_validation_off():
    def model():
        top = sample("top", dist.Normal(3, 0.1))
        flat = dist.Uniform(0, 1, validate_args=False)
        stretch = dist.transforms.AffineTransform(0, top)
        sample("y", dist.TransformedDistribution(flat, stretch), obs=2.5)
        scan(lambda _, z: (None, sample("z", dist.Uniform(-top, 0), obs=z)), None, np.array([-3.0]))

    with numpyro.validation_enabled(False):
        converted = sp.from_numpyro(model)
    found = converted.log_likelihood([[2.0], [2.7], [4.0]])
    np.testing.assert_allclose(found, [-np.inf, -np.inf, -np.log(16)])

    def alone():
        sample("y", dist.Uniform(0, sample("top", dist.Normal(3, 0.1)), validate_args=False), 2.5)

    assert sp.from_numpyro(alone).log_likelihood([[2.0]])[0] == -np.inf


def test_loo_goes_by_the_labels_of_a_series():
    def model(y):
        mean = sample("mean", dist.Normal(0, 2))
        sample("y", dist.Normal(mean).mask(y.notna().to_numpy()), obs=y)

    def log_ml(values):
        return stats.multivariate_normal.logpdf(values, cov=np.eye(len(values)) + 4)

    y = pd.Series(np.insert(Y, 2, np.nan), list("abcdef"))
    fit = sp.sample(sp.from_numpyro(model, y), **SMALL)
    assert list(fit.loo().pointwise.index) == list("abdef")
    groups = pd.Series(list("xyzxxy"), list("abcdef"))
    by_group = fit.loo(by=groups.iloc[::-1]).table
    for group in "xy":
        truth = log_ml(Y) - log_ml(y[groups != group].dropna())
        assert abs(by_group["elpd"][group] - truth) < 5 * by_group["nse"][group] < 0.2


def test_several_sites_label_their_rows_and_dates_make_a_time_series():
    def model(frame, more):
        mean = sample("mean", dist.Normal(0, 2))
        sample("frame", dist.Normal(mean), obs=frame)
        sample("more", dist.Normal(mean), obs=more)

    frame = pd.DataFrame(Y[:4].reshape(2, 2), ["a", "b"], ["left", "right"])
    result = sp.sample(sp.from_numpyro(model, frame, Y[4:]), **SMALL).loo().pointwise
    assert list(result.index[[1, 4]]) == [("frame", ("a", "right")), ("more", 0)]
    assert result.idxmin() == ("frame", ("a", "right"))

    dated = pd.Series(Y, pd.date_range("2020-01-01", periods=5))
    with pytest.raises(sp.InputError, match="'more' is indexed by dates"):
        sp.sample(sp.from_numpyro(model, frame, dated), **SMALL).loo()


def test_any_plates_and_empty_sites_go_into_the_tree():
    def model():
        none = sample("none", dist.Normal().expand([0]).mask(False))
        with plate("draw", 2):
            mean = sample("mean", dist.Normal()).sum() + none.sum()
        with handlers.scope(prefix="part"), plate("row", 2):
            sample("y", dist.Normal(mean + sample("noise", dist.Normal())), obs=Y[:2])
        for name, values in {"few": Y[2:4], "many": Y}.items():
            with plate("row", len(values)):
                sample(name, dist.Normal(mean), obs=values)

    fit = sp.sample(sp.from_numpyro(model), **SMALL)
    tree = fit.to_datatree()
    assert tree.posterior["mean"].dims == ("chain", "draw", "mean_dim_0")
    assert tree.log_likelihood["part\N{DIVISION SLASH}y"].dims[2] == "part\N{DIVISION SLASH}row"
    np.testing.assert_array_equal(tree.observed_data["many"], Y)
    assert sp.sample(fit.model, start=fit.draws(), **SMALL).reliable


@pytest.mark.parametrize("is_read", [False, True])
def test_a_masked_label_that_is_read_has_equal_chances_and_a_warning(is_read):
    def model():
        mean = sample("mean", dist.Normal())
        with plate("row", 2):
            is_shifted = sample("is_shifted", dist.Bernoulli(0.9).mask(np.array([True, False])))
            sample("y", dist.Normal(mean + is_shifted * np.array([1, is_read])), obs=Y[:2])

    fit = sp.sample(sp.from_numpyro(model), **SMALL)
    truth = sum(
        chance / 2 * stats.multivariate_normal.pdf(Y[:2], [first, second], np.eye(2) + 1)
        for first, chance in enumerate([0.1, 0.9])
        for second in (0, is_read)
    )
    assert_estimates(fit.log_ml, np.log(truth))
    assert any("'y' depends on a discrete site where" in one for one in fit.warnings) == is_read
