"""Fits that are run together share their calls to the sampler, and nothing else."""

import normal_mean
import numpy as np
import seqpost as sp
from normal_mean import Y
from seqpost._api.prepare import prepare, run_together
from seqpost._sampler.run import estimation

SMALL = {"groups": 4, "particles": 128}


def test_each_fit_has_the_bits_that_it_has_alone(returns):
    calls = [
        (sp.GARCH(returns[:60]), {"seed": 1}),
        (normal_mean.model(Y[:9]), {"seed": 2, "settings": sp.Settings.paper()}),
        (sp.GARCH(returns[100:190]), {"seed": 3, "report_at": 40}),
        (normal_mean.model(), {"seed": 4, "nse": 0.01}),
        (normal_mean.model(Y[:9]), {"seed": 5, "hybrid": True}),
    ]
    together = run_together([prepare(model, **options, **SMALL) for model, options in calls])
    for fit, (model, options) in zip(together, calls, strict=True):
        alone = sp.sample(model, **options, **SMALL)
        assert (fit.log_ml, fit.log_score) == (alone.log_ml, alone.log_score)
        assert fit.moments().equals(alone.moments()) and fit.diagnostics.equals(alone.diagnostics)
        np.testing.assert_array_equal(fit.theta, alone.theta)


def test_every_date_of_every_fit_is_in_one_call_to_learn_and_one_to_draw(monkeypatch):
    calls = []

    def noting_counts(function):
        def call(targets, *arguments, **options):
            calls.append([target.count for target in targets])
            return function(targets, *arguments, **options)

        return call

    for name in ("learn", "draw_groups"):
        monkeypatch.setattr(estimation, name, noting_counts(getattr(estimation, name)))
    models = [normal_mean.model(Y[:size]) for size in (30, 40)]
    run_together([prepare(model, burn_in=5, seed=1, **SMALL) for model in models])
    assert calls == [[5, 30, 5, 40]] * 2
