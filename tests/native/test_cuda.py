"""The CUDA back end, on a real GPU where there is one and otherwise under emulation.

Tests elsewhere that take the `backend` fixture run on CUDA too.
"""

import re

import normal_mean
import numpy as np
import pytest
import seqpost as sp
from normal_mean import Y
from scipy import special
from seqpost import _core
from seqpost._cli.parity import compare_kernels
from seqpost._native.devices import choose_device
from seqpost._native.hardware import KERNELS
from support import assert_estimates, assert_mean, assert_same_bits, counted, egarch, egarch_prior


@pytest.mark.parametrize(
    ("precision", "particles"), [("double", 37), ("mixed", 300), ("double", 1100)]
)
def test_each_kernel_agrees_with_the_cpu(gpu, precision, particles):
    device = counted(gpu)
    agreements = compare_kernels(device, precision, particles)
    assert not [agreement for agreement in agreements if not agreement.passed]
    every = re.findall(r"seqpost_engine_\w+", (KERNELS / "cuda/engine_kernels.cu").read_text())
    assert len(every) > 30 and set(every) <= device.ledger.kernels


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [sp.Settings.paper(max_steps=4), sp.Settings(tempering="power")]
)
def test_an_adaptive_run_and_its_replay(gpu, settings):
    y = Y[:40]
    second = sp.sample(
        normal_mean.model(y), settings, groups=8, particles=100, seed=1, device=gpu, hybrid=True
    )
    for fit in (second.first_pass, second):
        assert fit.device.startswith("cuda:0 (")
        assert_estimates(fit.log_ml, normal_mean.log_pl(y).sum(), largest_nse=0.2)
        assert_mean(fit, "mu", normal_mean.posterior(y).mean())


@pytest.mark.slow
def test_an_egarch_fit_against_plain_monte_carlo(gpu, returns):
    y = returns[:12].to_numpy()
    theta = np.random.default_rng(0).normal(*egarch_prior(1, 2), (200_000, 11))
    with np.errstate(all="ignore"):
        logs = np.nan_to_num(
            egarch(theta[(theta[:, -2:] > -3).all(axis=1)], y, 1)[0].sum(axis=1), nan=-np.inf
        )
    truth, error = (
        special.logsumexp(logs) - np.log(len(logs)),
        np.linalg.norm(special.softmax(logs)),
    )
    fit = sp.sample(
        sp.EGARCH(y, 1, 2), sp.Settings(max_steps=6), groups=8, particles=32, seed=1, device=gpu
    )
    assert_estimates(fit.log_ml, truth, error)
    on_cpu, on_gpu = (fit.forecast(2, paths=1, device=device) for device in ("cpu", gpu))
    np.testing.assert_allclose(on_gpu, on_cpu, rtol=1e-6)


def test_how_a_long_sample_is_split_does_not_change_the_bits(gpu, returns):
    theta = np.tile(egarch_prior(1, 1)[0], (64, 1)).T
    engine, _ = sp.EGARCH(returns[:700])._inner.at(theta, choose_device(gpu, 1), "mixed")
    answers = []
    for _ in range(2):  # Launches start short and lengthen.
        engine.likelihood(_core.Array.current, 0, 700, _core.CloudRow.log_likelihood)
        answers.append(engine.read(_core.Array.current, 8, 4))
    np.testing.assert_array_equal(*answers)


def test_a_long_sample_takes_several_launches(gpu, returns):
    device = counted(gpu)
    sp.EGARCH(returns)._inner.log_likelihood(np.zeros((8, 1)), len(returns), device, "mixed")
    assert device.ledger.launches >= 4
    assert device.ledger.depth_by_threads == {64: len(returns)}


@pytest.mark.slow
def test_thread_order_does_not_change_the_bits(emulator, monkeypatch):
    fits = []
    for order in "012":
        monkeypatch.setenv("STANDIN_ORDER", order)
        fits.append(
            sp.sample(normal_mean.model(Y[:4]), groups=2, particles=270, seed=1, device="cuda")
        )
    assert_same_bits(fits[0], fits[1])
    assert_same_bits(fits[0], fits[2])


def test_particles_stay_on_the_device_and_are_freed(emulator):
    def traffic(steps, particles):
        before, settings = (
            emulator.standin_bus_bytes(),
            sp.Settings.paper(stopping="fixed", steps=steps),
        )
        fit = sp.sample(
            normal_mean.model(Y[:1]), settings, groups=2, particles=particles, seed=1, device="cuda"
        )
        return np.array([emulator.standin_bus_bytes() - before, len(fit.steps)])

    in_use = emulator.standin_bytes_in_use(0)
    (few, few_steps), (many, many_steps) = (traffic(4, n) - traffic(1, n) for n in (64, 1024))
    assert few / few_steps == many / many_steps < 2000
    assert emulator.standin_bytes_in_use(0) <= in_use


@pytest.mark.slow
def test_two_gpus_share_a_replay(gpu):
    # With only one card, two threads share it.
    both = ["cuda:0", f"cuda:{min(len(_core.cuda_cards()) - 1, 1)}"]
    model, options = normal_mean.model(Y[:6]), {"groups": 5, "particles": 64, "seed": 1}
    shared = sp.sample(model, device=both, **options)
    assert all(name in shared.device for name in both)
    assert "hybrid=True" in shared.warnings[-1]
    alone = sp.sample(model, device="cuda:0", design=shared.design, **options)
    assert_same_bits(
        alone,
        sp.sample(model, device=both[::-1], design=shared.design, batch_groups=2, **options),
    )
    assert alone.log_ml == shared.log_ml


def test_a_device_that_is_not_there(gpu):
    with pytest.raises(sp.DeviceError, match="no device cuda:99"):
        sp.sample(sp.EGARCH([0.01, -0.02]), device="cuda:99")
