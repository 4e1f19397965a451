"""Bad data and arguments get an error that names the cause."""

import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from support import python

Y = sp.datasets.sp500()[:60]
MODEL = sp.EGARCH(Y)


def spoiled(value):
    y = Y.copy()
    y.iloc[5] = value
    return y


@pytest.mark.parametrize(
    ("y", "cause"),
    [
        (spoiled(np.nan), r"NaN\) at position 5 \(1990-01-10\)"),
        (spoiled(np.inf).to_numpy(), "infinite value at position 5"),
        ([0.01, None, 0.02], "missing value .* at position 1"),
        (np.ma.array([0.01, 0.5, 0.02], mask=[0, 1, 0]), "missing value .* at position 1"),
        ([0.01, "high"], "non-numeric value 'high' at position 1"),
        ([], "empty"),
        ([0.01] * 9, "constant"),
        (np.ones((4, 2)), "one column"),
        (np.array([1j, 2]), "not real numbers"),
        (Y.iloc[[0, 2, 1]], "dates must increase"),
        (pd.concat([Y, Y[-1:]]), "position 60"),
    ],
)
def test_bad_series(y, cause):
    with pytest.raises(sp.InputError, match=cause):
        sp.EGARCH(y)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"groups": 1}, "one group gives no numerical standard error"),
        ({"groups": 2.5}, "groups must be a whole number"),
        ({"particles": 0}, "particles must be at least 2"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"threads": 0}, "threads must be from 1"),
        ({"device": "gpu"}, "device must be"),
        ({"precision": "half"}, "precision must be one of"),
        (
            {"report_at": ["2020-01-01"]},
            "2020-01-01, outside the sample, which runs from 1990-01-03",
        ),
        ({"report_at": 61}, "from 0 to 60"),
        ({"report_at": "03/02/1990"}, "a date like"),
        ({"burn_in": "1989-12-29"}, "outside the sample"),
        ({"burn_in": 60}, "whole sample"),
        ({"groups": 10**6, "particles": 10**6}, "GB of memory"),
        ({"groups": 10**30}, "GB of memory"),
        ({"particles": 10**12}, "do not fit"),
        ({"functions": {"f": lambda p: p["nope"]}}, "'f' raised KeyError.*mu_y"),
        ({"functions": {"f": lambda p: 1.0}}, r"'f' returned shape \(\)"),
        ({"functions": {"skewness": lambda p: p["mu_y"]}}, "already reports skewness"),
        ({"checkpoint": "/no/such/folder/run.nc"}, "does not exist"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises(sp.InputError, match=cause):
        sp.sample(MODEL, **options)


def test_a_replay_too_large_to_keep_is_refused():
    design = sp.sample(MODEL, groups=2, particles=64).design
    with pytest.raises(sp.InputError, match="final particles"):
        sp.sample(MODEL, design=design, groups=10**9)


def test_other_bad_arguments():
    for make, cause in [
        (lambda: sp.EGARCH(Y, factors=5), "factors must be from 1 to 4"),
        (lambda: sp.Settings(resampler="best"), "resampler must be one of"),
        (lambda: sp.Settings(rss_threshold=1.5), "below 1"),
        (lambda: sp.sample(sp.EGARCH(Y.to_numpy()), burn_in="1990-02-01"), "no dates"),
        (lambda: MODEL.log_likelihood(np.zeros((3, 5))), r"shape \(n, 8\)"),
        (lambda: MODEL.log_likelihood(np.full(8, np.nan)), "row 0, at theta1"),
    ]:
        with pytest.raises(sp.InputError, match=cause):
            make()
    assert issubclass(sp.InputError, ValueError)
    assert issubclass(sp.InputError, sp.SeqpostError) and issubclass(
        sp.DeviceError, sp.SeqpostError
    )


@pytest.mark.parametrize("make", [sp.EGARCH, sp.GARCH])
def test_prices_get_advice(make):
    assert not sp.sample(make(Y), groups=4, particles=256, seed=1).warnings
    with pytest.warns(UserWarning, match="looks like prices"):
        make(sp.datasets.sp500(prices=True))


def test_percent_gets_advice_under_a_prior_for_fractions():
    with pytest.warns(UserWarning, match="percentages"):
        model = sp.EGARCH(100 * Y, adapt_prior=False)
    assert "Divide them by 100" in sp.sample(model, groups=2, particles=128, seed=1).warnings[0]


def test_two_particles_and_a_singular_covariance_are_survived():
    for settings in (sp.Settings(max_steps=5), sp.Settings.paper(max_steps=5)):
        fit = sp.sample(sp.EGARCH(Y[:10], 2, 2), settings, groups=2, particles=2, seed=1)
        assert np.isfinite([fit.log_ml.value, *fit.theta.ravel()]).all()
        # So few draws may fail a check, and then the fit must say so.
        assert fit.reliable or any("withheld" in warning for warning in fit.warnings)


def test_the_callers_data_are_copied():
    y = Y.to_numpy().copy()
    model = sp.EGARCH(y)
    before = model.log_likelihood(np.zeros(8))
    y[:] = 0
    assert model.log_likelihood(np.zeros(8)) == before


def test_an_unavailable_vector_level(monkeypatch):
    monkeypatch.setenv("SEQPOST_SIMD", "avx1024")
    with pytest.raises(sp.DeviceError, match="runs only"):
        sp.sample(MODEL)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="no CPU affinity here")
def test_threads_follow_the_affinity():
    code = """import os, seqpost as sp
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
print(sp.sample(sp.EGARCH([0.01, -0.02]), groups=2, particles=64).device)"""
    assert "1 thread)" in python(code).stdout


def test_ctrl_c_interrupts_native_code():
    """Left alone, the call would take many minutes. The signal comes from a thread, so the GIL is free."""
    code = """import os, signal, threading, numpy as np, seqpost as sp
model, theta = sp.EGARCH(np.resize([0.01, -0.02], 2_000_000), 4, 4), np.zeros((65536, 26))
engine, _ = model._inner.at(theta.T, sp._native.devices.cpu(2), "double")
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
engine.likelihood(sp._core.Array.current, 0, model.size, sp._core.CloudRow.log_likelihood)"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300)
    assert done.returncode == -signal.SIGINT
    assert "line 6" in done.stderr
