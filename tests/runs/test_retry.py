"""Which doubts start a run again, and which attempt is kept."""

import contextlib
import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest
import seqpost as sp
from exact_targets import TARGETS, normal_mean
from scipy import stats
from seqpost._runs import retry
from seqpost._runs.retry import Attempt, Effort, with_retries
from seqpost._storage import checkpoint
from support import assert_same_bits

SPREAD = np.array([-1.5, -0.5, 0.5, 1.5])


@pytest.fixture(scope="module")
def plan():
    model = normal_mean(np.zeros(2), 1).model
    return sp.sample(model, sp.Settings(retry=False), groups=4, particles=256, seed=1)._results.plan


def outcome(log_ml=0.0, evidence=0.0, k=0.2):
    """The NSE of log_ml is 0.065."""
    return {
        "log_ml": log_ml + 0.1 * SPREAD,
        "evidence": evidence + 0.001 * SPREAD,
        "tail": np.log1p(stats.genpareto.ppf(np.arange(500) / 500, k)),
    }


@pytest.mark.parametrize(
    ("script", "kept"),
    [
        ({"FIRST": outcome(log_ml=-0.1)}, "FIRST"),
        ({"FIRST": outcome(log_ml=-0.3), "CAREFUL": outcome()}, "CAREFUL"),
        ({"FIRST": outcome(log_ml=-2), "CAREFUL": outcome(log_ml=-1)}, "CAREFUL"),
        ({"FIRST": outcome(k=1), "THOROUGH": outcome(k=1)}, "THOROUGH"),
        ({"FIRST": outcome(log_ml=-1), "CAREFUL": outcome(k=1), "THOROUGH": outcome()}, "THOROUGH"),
        ({"FIRST": outcome(log_ml=-4), "CAREFUL": outcome(-90, -90, k=1)}, "FIRST"),
        ({"FIRST": outcome(k=1), "THOROUGH": None}, "FIRST"),
    ],
)
def test_effort_rises_with_doubt_and_a_worse_attempt_is_discarded(plan, script, kept):
    plan, tried = dataclasses.replace(plan, settings=sp.Settings()), []

    def attempt(effort):
        tried.append(effort.name)
        if script[effort.name] is None:
            raise sp.InputError("every particle of group 0 has zero weight")
        return Attempt(plan, SimpleNamespace(sums=script[effort.name]), [])

    found = with_retries(attempt)
    assert tried == list(script)
    assert found.totals.sums is script[kept]
    assert any("was discarded" in text for text in found.plan.warnings) == (kept != tried[-1])


def test_a_careful_retry_stays_within_max_steps():
    model = normal_mean(np.array([0.0, 20.0]), 1).model
    settings = sp.Settings(fractional=False, min_steps=5, max_steps=18)
    careful = retry.settings_for(Effort.CAREFUL, settings)
    assert sp.sample(model, careful, groups=4, particles=256, seed=1).cycles["steps"].max() == 18


def test_a_retry_resumes_to_the_same_bits(tmp_path, monkeypatch):
    monkeypatch.setattr(retry, "_THOROUGH_STEPS", 30)
    model, options = TARGETS["funnel"]().model, {"groups": 8, "particles": 256, "seed": 1}
    unbroken = sp.sample(model, **options)
    offer, efforts = checkpoint.Checkpoint.offer, []

    def save_and_stop(self, state, now=False):
        offer(self, state, True)
        efforts.append(state()["run"]["policy"]["effort"])
        raise KeyboardInterrupt

    monkeypatch.setattr(checkpoint.Checkpoint, "offer", save_and_stop)
    resumed = None
    while resumed is None and len(efforts) < 50:
        with contextlib.suppress(KeyboardInterrupt):
            resumed = sp.sample(model, checkpoint=tmp_path / "run.nc", **options)
    assert efforts == sorted(efforts)
    assert efforts.count(Effort.THOROUGH) == len(unbroken.cycles)
    assert_same_bits(resumed, unbroken)


@pytest.mark.parametrize(("groups", "retried"), [(4, False), (64, True)])
def test_a_gap_of_three_errors_is_a_doubt_only_if_the_errors_are_well_known(plan, groups, retried):
    plan, tried = dataclasses.replace(plan, settings=sp.Settings()), []
    spread = np.resize([-0.01, 0.01], groups)
    gap = 3 * 0.01 / np.sqrt(groups - 1)
    sums = outcome() | {"log_ml": spread - gap, "evidence": np.zeros(groups)}
    with_retries(
        lambda effort: tried.append(effort) or Attempt(plan, SimpleNamespace(sums=sums), [])
    )
    assert (Effort.CAREFUL in tried) == retried
