"""What a release offered is still offered. Additions pass; a removal or a change fails."""

from pathlib import Path

import normal_mean
import pytest
import seqpost as sp
from surface import surface

# With no size given, the run now chooses its own effort. A fit still has the size that it had.
SIZE_DEFAULTS = {
    "sample(groups) defaults to 32",
    "sample(particles) defaults to 1024",
    *(f"seqpost {name} --groups defaults to 32" for name in ("fit", "compare")),
    *(f"seqpost {name} --particles defaults to 1024" for name in ("fit", "compare", "demo")),
    "seqpost demo --groups defaults to 24",
}
# GARCH has one default prior, and stochastic volatility estimates a mean.
CHANGED_DEFAULTS = {
    "GARCH(adapt_prior) defaults to True",
    "GARCH(adapt_prior) is keyword_only",
    "StochasticVolatility(mean) defaults to False",
}


@pytest.mark.slow
def test_the_released_surface_is_whole():
    first, second = (
        set(Path(__file__).with_name(f"surface-{release}.txt").read_text().splitlines())
        for release in ("0.1.0", "ab978d4")
    )
    assert len(second) > len(first) > 1000
    assert sorted(((first - SIZE_DEFAULTS) | second) - CHANGED_DEFAULTS - surface()) == []


def test_a_fit_has_the_size_that_it_had():
    for settings in (sp.Settings(), sp.Settings.paper()):
        assert sp.sample(normal_mean.model([1.0]), settings).theta.shape == (32, 1024, 1)
