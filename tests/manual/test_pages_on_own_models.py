"""The manual's examples of users' own models."""

import pytest
from manual_pages import SMALLER, assert_seeds_agree, blocks, run
from support import assert_estimates

pytestmark = pytest.mark.slow


def assert_same_log_ml(one, other):
    assert_estimates(one.log_ml, other.log_ml.value, other.log_ml.nse)


def test_add_a_model(tmp_path):
    (tmp_path / "ar1.cu").write_text(blocks("docs/add-a-model.md", "cpp")[0])
    names, calls = run("docs/add-a-model.md", tmp_path)
    assert_same_log_ml(names["step_fit"], names["fit"])
    assert_same_log_ml(names["python_fit"], names["fit"])
    assert_seeds_agree(calls, **SMALLER)


def test_large_models(tmp_path):
    names, calls = run("docs/large-models.md", tmp_path)
    assert_same_log_ml(names["again"], names["fit"])
    assert_seeds_agree(calls)


def test_hidden_states(tmp_path):
    _, calls = run("docs/state-spaces.md", tmp_path)
    assert not any(call.fit.warnings for call in calls)
    assert_seeds_agree(calls[:1], 0.02)
    assert_seeds_agree(calls[1:], 0.02, **SMALLER)
