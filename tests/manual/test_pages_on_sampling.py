"""Runs the examples on the sampler's own pages, as they are printed."""

import numpy as np
import pytest
from manual_pages import blocks, run
from support import assert_estimates

pytestmark = pytest.mark.slow


def test_sampling(tmp_path):
    """The page estimates one log ML in four ways, of which the paper's shares no proposal."""
    names, _ = run("docs/sampling.md", tmp_path)
    fit = names["fit"]
    assert fit.log_ml.nse < 0.005 and names["quick"].log_ml.nse <= 0.02
    for name in ("quick", "replay", "paper"):
        assert_estimates(names[name].log_ml, fit.log_ml.value, fit.log_ml.nse)
    assert (fit.moments()["nse"] < fit.moments()["sd"] / 20).all()
    assert names["paper"].log_ml.nse > fit.log_ml.nse


def test_the_method(tmp_path):
    names, _ = run("docs/method.md", tmp_path)
    checks = names["fit"].diagnostics
    np.testing.assert_array_equal(checks["passed"], checks["value"] <= checks["limit"])
    assert checks["passed"].all() and "importance sampling" in names["fit"].method


def test_the_papers_two_passes_agree(tmp_path):
    fit = run("docs/paper.md", tmp_path)[0]["fit"]
    assert_estimates(fit.log_ml, fit.first_pass.log_ml.value, fit.first_pass.log_ml.nse)


def test_benchmarks(tmp_path):
    assert run("docs/benchmarks.md", tmp_path)[0]["fit"].log_ml.nse <= 0.01


def test_a_cluster_on_one_machine(tmp_path):
    """The page's other examples need two GPUs, and SLURM, so they are only compiled."""
    pytest.importorskip("distributed")
    fit = run("docs/cluster.md", tmp_path, only=slice(1))[0]["fit"]
    assert (fit.first_pass.log_ml.groups, fit.log_ml.groups) == (32, 64)
    assert_estimates(fit.log_ml, fit.first_pass.log_ml.value, fit.first_pass.log_ml.nse)
    for block in blocks("docs/cluster.md")[1:]:
        compile(block, "docs/cluster.md", "exec")
