"""A target's bits are the same alone as in any company, however the device lays the work out."""

import dataclasses

import normal_mean
import numpy as np
import pytest
import seqpost as sp
from normal_mean import Y
from one_target import target_of
from scipy import stats
from seqpost._native.hardware import cpu
from seqpost._sampler.importance import record
from seqpost._sampler.importance.estimates import log_ml
from seqpost._sampler.importance.estimating import draw_groups
from seqpost._sampler.importance.learning import learn
from seqpost._sampler.particles.companies import companies
from seqpost._sampler.particles.lockstep import Lockstep
from seqpost._sampler.particles.proposal import WIDE_ROUNDS
from support import assert_estimates, counted

GROUPS = 4
SIZE = {"groups": GROUPS, "particles": 128, "nse": 0.05}


@pytest.fixture(params=["as a CPU", "as a GPU"])
def device(request):
    return cpu(1) if request.param == "as a CPU" else counted("cpu")


def garch_targets(returns):
    """These have a state, and are in mixed precision."""
    first = sp.GARCH(returns[:150])
    second = sp.GARCH(returns[300:370], prior={"mu": stats.t(4, 0, 0.002)})
    cases = [(first, 40, 1), (second, 70, 2), (first, 150, 1)]
    return [target_of(m, count=n, seed=seed, precision="mixed", **SIZE) for m, n, seed in cases]


def normal_targets(returns):
    """These have no state, so a GPU slices the rows of a company that has the longest."""
    other = normal_mean.register(prior={"mu": stats.laplace(1, 3)}, constants={"sd": 2})
    cases = [(normal_mean.model(Y[:7]), 7), (other(np.tile(Y, 3)), 230), (normal_mean.model(), 50)]
    return [target_of(model, count=count, **SIZE) for model, count in cases]


def learnt(targets, device):
    return learn(targets, [[]] * len(targets), device, True)


def drawn_from(targets, proposals, device, groups=range(GROUPS)):
    return draw_groups(targets, proposals, [True] * len(targets), groups, 1, device, True)


@pytest.mark.parametrize("make_targets", [garch_targets, normal_targets])
def test_learning_and_drawing(device, returns, make_targets):
    targets = make_targets(returns)
    assert list(companies(targets, [()] * 3, [512] * 3, device, True)) == [[0, 1, 2]]
    proposals = learnt(targets, device)
    for target, proposal in zip(targets, proposals, strict=True):
        [alone] = learnt([target], device)
        np.testing.assert_equal(dataclasses.astuple(proposal), dataclasses.astuple(alone))

    # They draw in the same way, for different numbers of rounds, with and without annealing.
    for changes in ({"variance": 0.1}, {"steps": 4}):
        frozen = [
            proposal.replace(rounds=multiple * WIDE_ROUNDS, **changes)
            for proposal, multiple in zip(proposals, (1, 3, 2), strict=True)
        ]
        together = drawn_from(targets, frozen, device)
        for target, proposal, output in zip(targets, frozen, together, strict=True):
            np.testing.assert_equal(output, drawn_from([target], [proposal], device)[0])
        parts = drawn_from(targets, frozen, device, range(1, 3))
        for (whole, _), (part, _) in zip(together, parts, strict=True):
            np.testing.assert_array_equal(part.log_ml, whole.log_ml[1:3])
            np.testing.assert_array_equal(part.moments, whole.moments[..., 1:3])


def test_wide_rounds_take_fewer_launches_and_estimate_the_same():
    target, launches = target_of(normal_mean.model(), 16, 128), []
    [proposal] = learnt([target], cpu(1))
    for rounds in (2 * WIDE_ROUNDS, 2 * WIDE_ROUNDS - 1):
        device = counted("cpu")
        [(drawn, _)] = drawn_from([target], [proposal.replace(rounds=rounds)], device, range(16))
        assert_estimates(log_ml(drawn), normal_mean.log_pl(Y).sum(), largest_nse=0.002)
        launches.append(device.ledger.launches)
    assert launches[0] < launches[1] / 3


@pytest.mark.parametrize("make_targets", [garch_targets, normal_targets])
def test_the_dates_of_a_record(device, returns, make_targets, monkeypatch):
    target = make_targets(returns)[1]
    job, last = target.job, target.count
    frozen, ends = learnt([target], device), [sp.Estimate(0.0, 0.0, GROUPS)] * 2

    def make_record():
        proposals = record.learn_record(job, frozen, 0, last, device, True)
        rows = record.estimate_record(job, proposals, 0, last, *ends, 1, device, True)
        return [dataclasses.astuple(proposal) for proposal in proposals], tuple(rows)

    together, sizes, turn_to = make_record(), [], Lockstep.turn_to

    def note_size(lockstep, targets):
        sizes.append(len(targets))
        return turn_to(lockstep, targets)

    monkeypatch.setattr(Lockstep, "turn_to", note_size)
    monkeypatch.setattr("seqpost._sampler.particles.companies._MEMORY_SHARE", 0)
    np.testing.assert_equal(make_record(), together)
    assert set(sizes) == {1} and len(together[0]) > 8


def test_a_slabs_likelihood_and_prior_are_its_own(backend, returns):
    targets, mu = normal_targets(returns), np.linspace(-1, 3, 70)
    lockstep = Lockstep(targets, counted(backend), False)
    values = lockstep.log_densities({1: mu[None], 0: mu[None, :3], 2: mu[None]})
    priors = stats.norm(0, 2), stats.laplace(1, 3), stats.norm(0, 2)
    samples = [(Y[:7], 1), (np.tile(Y, 3)[:230], 2), (Y[:50], 1)]
    for number, (prior, (y, sd)) in enumerate(zip(priors, samples, strict=True)):
        x = mu[: values[number].shape[1]]
        likelihood = stats.norm.logpdf(y[:, None], x, sd).sum(axis=0)
        np.testing.assert_allclose(values[number], [prior.logpdf(x), likelihood])
