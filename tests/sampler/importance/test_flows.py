"""Flows on posteriors with several modes or a funnel, against closed forms and quadrature."""

import dataclasses

import hard_targets
import numpy as np
import pytest
import seqpost as sp
from scipy import special, stats
from seqpost._cli.parity import arbitrary_flow
from seqpost._core import Array, CloudRow
from seqpost._native.devices import choose_device
from seqpost._sampler.importance.flow_learning import suits_a_flow
from seqpost._sampler.importance.flow_proposal import FlowProposal
from seqpost._sampler.particles.job import Job
from seqpost._sampler.particles.lockstep import Lockstep, Target
from support import assert_estimates, assert_mean, assert_within


def job_of(model):
    return Job(model._inner, 1, 8, 64, "double", None, {})


def test_any_flows_and_any_annealing_are_unbiased(backend):
    """Arbitrary flows, with every kind of term. Moves are accepted only if their gradient is right."""
    prior = {"s": stats.lognorm(0.3), "m": stats.norm(), "u": sp.Dist(stats.norm, shape=5)}
    model = sp.StepModel(
        prior, [0.7], lambda p, state, y: (stats.norm(p["u"].sum(axis=1) + p["m"], 2), state)
    )
    flows = [dataclasses.replace(arbitrary_flow(7, seed), leapfrog_steps=2) for seed in (0, 1)]
    for flow, shift in zip(flows, (-0.5, 0.5), strict=True):
        flow.coefficients[0, 1], flow.coefficients[1, 0] = -1.2, shift
    lockstep = Lockstep([Target(job_of(model), 1)], choose_device(backend, None), False)
    lockstep.arrange([0], 8, 64 if backend == "cuda" else 1024, "test")
    for count, steps in ((1, 0), (1, 2), (2, 0), (2, 2)):
        proposal, means = FlowProposal(count=1, flows=tuple(flows[:count]), steps=steps), 0
        proposal.send(lockstep, [proposal])
        for round_number in range(count):
            proposal.draw(lockstep, round_number)
            means += np.exp(lockstep.log_weights()[0]).mean(axis=1) / count
        truth = stats.norm.pdf(0.7, 0, np.sqrt(10))
        assert_within(means.mean(), stats.sem(means), truth, 8, largest_nse=0.01)

    # The cloud is left with the likelihood itself, and not with one flow's part of it.
    cloud = lockstep.engine.read(Array.current, 0, 7 + len(CloudRow))
    expected = stats.norm.logpdf(0.7, cloud[1:7].sum(axis=0), 2)
    np.testing.assert_allclose(cloud[7 + CloudRow.log_likelihood], expected)

    short_steps = dataclasses.replace(flows[0], step_size=0.02, leapfrog_steps=8)
    proposal = FlowProposal(count=1, flows=(short_steps,))
    proposal.send(lockstep, [proposal])
    proposal.move(lockstep, 1.0, 0, 99)
    assert lockstep.acceptance()[0] > 0.995


def groups_at(level, count):
    """Returns groups whose level is far out in their mean's prior, as data and as a target."""
    y = np.random.default_rng(0).normal(level, 1.2, count)
    groups = hard_targets.Groups(y, np.ones(count), stats.halfcauchy(0, 2.5))
    return groups, groups.made(hard_targets._effect_step, "mu", "tau")


def test_the_mode_with_the_mass_is_found_far_from_the_priors_centre():
    groups, (model, truth) = groups_at(25, 98)
    fit = sp.sample(model, seed=1, nse=0.01)
    assert not fit.warnings
    assert_estimates(fit.log_ml, truth, largest_nse=0.01)
    assert_mean(fit, "tau", special.softmax(groups.log_masses()) @ np.exp(hard_targets.LOG_SCALES))


@pytest.mark.slow
def test_two_modes_of_similar_mass_share_the_draws_and_survive_an_update():
    groups, (model, truth) = groups_at(11.7, 28)
    is_wide = np.exp(hard_targets.LOG_SCALES) > 5
    chance = special.softmax(groups.log_masses())[is_wide].sum()
    assert 0.1 < chance < 0.9
    fit = sp.sample(model, seed=1, nse=0.01, functions={"wide": lambda p: p["tau"] > 5})
    assert "a mixture of 2 flows" in fit.method
    assert_estimates(fit.log_ml, truth, largest_nse=0.01)
    assert_mean(fit, "wide", chance)
    assert (fit.draws()["tau"] > 5).mean() == pytest.approx(chance, abs=0.05)

    # A second measurement of one group, with a huge noise, only multiplies the ML by its density.
    updated = fit.update(([11.7], [[0, 1e6]]))
    assert_estimates(updated.log_ml, truth + stats.norm.logpdf(0, 0, 1e6), largest_nse=0.02)


@pytest.mark.slow
def test_the_record_follows_the_mass_from_one_mode_to_another():
    groups, (model, _) = groups_at(10, 28)
    # The wide mode holds the mass up to the 20th group, and has none left by the 26th.
    paths = [
        special.logsumexp(hard_targets.Groups(groups.y[:n], np.ones(n), groups.tau).log_masses())
        for n in range(1, 29)
    ]
    record = sp.sample(model, seed=1, nse=0.01).predictive
    errors = record["log_pl"] - np.diff(paths, prepend=0)
    is_smooth = ~record["rough"]
    assert is_smooth.sum() >= 20
    assert_within(errors[is_smooth], record["nse"][is_smooth], 0, 32, largest_nse=0.3)


@pytest.mark.parametrize(
    ("kind", "size", "seed"),
    [
        ("centred", 10, 1),
        pytest.param("centred", 100, 2, marks=pytest.mark.slow),
        pytest.param("non_centred", 30, 1, marks=pytest.mark.slow),
        pytest.param("horseshoe", 100, 1, marks=pytest.mark.slow),
        pytest.param("signs", 30, 1, marks=pytest.mark.slow),
        # Here a few chains cross from one mode to the other.
        pytest.param("squares", 100, 2, marks=pytest.mark.slow),
    ],
)
def test_funnels_and_modes_are_right_to_a_small_nse(kind, size, seed):
    model, truth = hard_targets.make(kind, size, seed)
    fit = sp.sample(model, seed=1, nse=0.005)
    assert "flow" in fit.method
    assert_estimates(fit.log_ml, truth, largest_nse=0.007)


@pytest.mark.slow
def test_the_means_use_every_draw_and_their_errors_hold():
    count, scores = 80, []
    prior = {"tau": stats.halfnorm(), "u": sp.Dist(stats.norm, 0, "tau", shape=count)}
    tau = (np.arange(20_000) + 0.5) / 4000

    def step(p, state, y, x):
        return stats.norm(p["u"][:, int(x[0])], 1), state

    for seed in (1, 2, 3):
        y = np.hypot(1, 0.5 * seed) * np.random.default_rng(seed).normal(size=count)
        weights = special.softmax(
            stats.norm.logpdf(y[:, None], 0, np.hypot(1, tau)).sum(axis=0) - tau**2 / 2
        )
        truth = np.append(weights @ tau, y * (weights @ (tau**2 / (1 + tau**2))))
        fit = sp.sample(sp.StepModel(prior, y, step, exog=np.arange(count)[:, None]), seed=seed)
        table = fit.moments()
        assert ((table["sd"] / table["nse"]) ** 2).median() > 3 * fit.theta[..., 0].size
        scores += list((table["mean"] - truth) / table["nse"])
    assert 0.8 < np.std(scores) < 1.3 and np.abs(scores).max() < 5


def two_humps_each(count):
    """Returns a model in which so many of 64 parameters each have two modes, and its log ML."""
    sides, sd = 1.0 * (np.arange(64) < count), 0.1

    def log_density(p, *_):
        humps = [-0.5 * ((p["u"] - sign * sides) / sd) ** 2 for sign in (1, -1)]
        return np.logaddexp(*humps).sum(axis=1)

    def gradient(p):
        return {"u": (sides * np.tanh(sides * p["u"] / sd**2) - p["u"]) / sd**2}

    model = sp.PythonModel({"u": sp.Dist(stats.norm, shape=64)}, 1, log_density, gradient=gradient)
    each = np.log(2 * sd * np.sqrt(2 * np.pi)) + stats.norm.logpdf(sides, 0, np.hypot(1, sd))
    return model, each.sum()


@pytest.mark.slow
def test_a_python_gradient_finds_its_modes():
    model, truth = two_humps_each(1)
    assert_estimates(sp.sample(model, groups=8, particles=64, seed=1).log_ml, truth)


@pytest.mark.slow
def test_more_modes_than_flows_withhold_the_nse():
    fit = sp.sample(two_humps_each(10)[0], groups=8, particles=64, seed=1)
    assert not fit.reliable
    assert not fit.diagnostics.set_index("check").loc["unreached_mass", "passed"]


def test_a_small_model_takes_a_flow_only_if_it_is_a_hierarchy_with_a_gradient():
    def suits(rows, with_hub=True, gradient=lambda p: {}, count=None):
        prior = {"u": sp.Dist(stats.norm, shape=8)} | ({"s": stats.expon()} if with_hub else {})
        model = sp.PythonModel(prior, rows, lambda p, *_: 0 * p["u"][:, 0], gradient=gradient)
        return suits_a_flow(job_of(model), count or rows)

    assert suits(8)
    assert not suits(800) and not suits(8, with_hub=False) and not suits(8, gradient=None)
    # Python's gradient is of the whole sample.
    assert not suits(8, count=4)
