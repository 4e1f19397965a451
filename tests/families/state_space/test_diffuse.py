"""A diffuse start, against generalised least squares, in any units."""

import numpy as np
import pytest
import seqpost as sp
from scipy import linalg, stats
from seqpost._model.parameters import theta_rows

RNG = np.random.default_rng(11)
SIZE = 40
AT = {"step": 0.3, "noise": 0.9}
PRIOR = dict.fromkeys(AT, stats.halfnorm())
DRIFTING, OTHER = RNG.normal(1, 1, SIZE).cumsum(), RNG.normal(size=SIZE)
Y = 0.3 * RNG.normal(size=SIZE).cumsum() + 0.2 * DRIFTING + RNG.normal(size=SIZE)
LATE = 1.0 * (np.arange(SIZE) >= 25)


def level_and_two_coefficients(p, x):
    return {
        "transition": np.eye(3),
        "state_cov": [[p["step"] ** 2, 0, 0], [0, 0, 0], [0, 0, 0]],
        "design": [1, x[0], x[1]],
        "obs_cov": p["noise"] ** 2,
    }


def regression(*columns):
    exog = np.column_stack(columns)
    return sp.StateSpace(PRIOR, Y, level_and_two_coefficients, "diffuse", exog=exog)


def by_least_squares(*columns):
    """The diffuse log likelihood, and the coefficients with their SDs."""
    x = np.column_stack(columns)
    sds, steps = x.std(axis=0), np.minimum.outer(np.arange(SIZE), np.arange(SIZE))
    root = np.linalg.cholesky(AT["step"] ** 2 * steps + AT["noise"] ** 2 * np.eye(SIZE))
    table = np.column_stack([np.ones(SIZE), (x - x.mean(axis=0)) / sds, Y])
    r = np.linalg.qr(linalg.solve_triangular(root, table, lower=True), mode="r")
    logs = np.log(abs(np.concatenate([np.diag(root), np.diag(r)[:-1], sds]))).sum()
    inverse = np.linalg.inv(r[:-1, :-1])
    return (
        -logs - (SIZE * np.log(2 * np.pi) + r[-1, -1] ** 2) / 2,
        (inverse @ r[:-1, -1])[1:] / sds,
        np.linalg.norm(inverse, axis=1)[1:] / sds,
    )


REGRESSORS = {
    "persons": (5e6 + 2e4 * DRIFTING, OTHER),
    "dollars and a tiny rate": (2e13 + 1e11 * DRIFTING, 1e-9 * OTHER),
    "years and a late dummy": (1990 + np.arange(SIZE) / 12, 1e8 * LATE),
    "a first value that repeats": (3e7 + 1e6 * np.maximum(DRIFTING, DRIFTING[5]), 1e-12 * LATE),
}


@pytest.mark.parametrize("name", REGRESSORS)
def test_regressors_in_any_units(name):
    truth = by_least_squares(*REGRESSORS[name])[0]
    assert regression(*REGRESSORS[name]).log_likelihood(AT)[0] == pytest.approx(truth, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", REGRESSORS)
def test_their_smoothed_coefficients_at_every_date(name):
    inner = regression(*REGRESSORS[name])._inner
    states = inner.hidden_states(theta_rows(inner.prior, AT))
    for i, (mean, sd) in enumerate(zip(*by_least_squares(*REGRESSORS[name])[1:], strict=True)):
        bands = states[f"state_{i + 1}_smoothed"]
        np.testing.assert_allclose(bands.values, mean, atol=0.01 * sd)
        np.testing.assert_allclose(bands.sd, sd, rtol=0.01)


def test_a_regressor_that_rises_smoothly_from_almost_nothing():
    columns = OTHER, 1 / (1 + np.exp(30.0 - np.arange(SIZE)))
    truth = by_least_squares(*columns)[0]
    assert regression(*columns).log_likelihood(AT)[0] == pytest.approx(truth, abs=1e-5)


def test_a_regressor_that_repeats_another_is_never_seen():
    people = REGRESSORS["persons"][0]
    computed = regression(people, 3 * people).log_likelihood(AT)[0]
    assert computed == pytest.approx(by_least_squares(np.sqrt(10) * people)[0], abs=1e-5)


def test_a_regressor_whose_changes_are_lost_in_its_size_is_refused():
    with pytest.raises(sp.InputError, match="centre any regressor"):
        sp.sample(regression(1.7e9 + np.arange(SIZE), OTHER), seed=1)


def test_the_measure_has_the_diffuse_states_and_their_units():
    people = REGRESSORS["persons"][0]
    one, other = (regression(unit * people, LATE)._inner.measure() for unit in (1, 1e-3))
    assert one.diffuse_states == 3
    assert one.diffuse_log_volume == pytest.approx(2 * np.log(abs(people[1] - people[0])))
    assert one.diffuse_log_volume - other.diffuse_log_volume == pytest.approx(2 * np.log(1e3))


@pytest.mark.slow
def test_a_huge_first_variance_that_cuts_into_the_posterior_is_named():
    def system(p):
        return {"transition": 1, "design": 1, "state_cov": p["step"] ** 2, "obs_cov": 0.8}

    prior, theta = {"step": stats.halfnorm()}, np.linspace(-2, 0, 64)[None]
    for variance, passes in ((1e7, True), (7e13, False)):
        model = sp.StateSpace(prior, Y, system, lambda p, v=variance: ([0], [[v]]))
        assert [check.passed for check in model._inner.checks(theta)] == [passes]
