"""Fits, designs and checkpoints come back whole, and a file that cannot is named as such."""

import contextlib
import signal
import subprocess
import sys
import time

import h5py
import normal_mean
import numpy as np
import pytest
import seqpost as sp
import xarray
from seqpost._sampler.run import passes
from seqpost._storage import checkpoint
from support import assert_estimates, assert_same_bits, python

SMALL = {"groups": 4, "particles": 100, "seed": 1}


@pytest.mark.slow
def test_each_built_in_model_comes_back_whole(tmp_path, returns):
    y = returns[:40]
    X, counts = np.column_stack([np.ones(40), y]), np.arange(40) % 3
    models = [
        sp.EGARCH(y, 2, 2),
        sp.GARCH(y, "t"),
        sp.Logit(X, counts),
        sp.LinearRegression(X, counts, sp.GPrior()),
    ]
    for model in [
        *models,
        sp.PoissonRegression(X, counts, offset=y),
        sp.NegativeBinomialRegression(X, counts),
    ]:
        fit = sp.sample(
            model, sp.Settings(max_steps=5), hybrid=True, burn_in=5, report_at=[9], **SMALL
        )
        fit.save(tmp_path / "fit.nc")
        loaded = sp.load(tmp_path / "fit.nc")
        assert_same_bits(loaded, fit)
        assert_same_bits(loaded.first_pass, fit.first_pass)
        assert (str(loaded), loaded.settings, type(loaded.model)) == (
            str(fit),
            fit.settings,
            type(model),
        )
        assert loaded.draws().equals(fit.draws())
        assert_same_bits(sp.sample(loaded.model, design=loaded.design, burn_in=5, **SMALL), fit)


def test_a_users_model_is_not_compiled_on_loading(tmp_path, monkeypatch):
    fit = sp.sample(
        normal_mean.model(), functions={"twice": lambda p: 2 * p["mu"]}, seed=2**70, groups=4
    )
    fit.save(tmp_path / "fit.nc")
    with monkeypatch.context() as patch:
        patch.setenv("SEQPOST_CACHE", str(tmp_path / "cache"))
        loaded = sp.load(tmp_path / "fit.nc")
        assert_same_bits(loaded, fit)
        assert (loaded.model, loaded.seed) == (None, 2**70)
        assert loaded.draws().equals(fit.draws())
        with pytest.raises(sp.InputError, match="model=model"):
            loaded.forecast()
        loaded.save(tmp_path / "again.nc")
        assert not (tmp_path / "cache").exists()
    assert (
        sp.load(tmp_path / "again.nc", model=normal_mean.model()).forecast().equals(fit.forecast())
    )
    with pytest.raises(sp.InputError, match="other data"):
        sp.load(tmp_path / "fit.nc", model=normal_mean.model(normal_mean.Y + 1))


def test_the_file_is_netcdf(garch_fit, tmp_path, returns):
    garch_fit.save(tmp_path / "fit.nc")
    with xarray.open_dataset(tmp_path / "fit.nc", engine="h5netcdf") as file:
        assert file.attrs["format_version"] == 4
        np.testing.assert_array_equal(file["model.rows"][:, 0], returns[:600])


def test_damaged_newer_and_foreign_files_are_named(garch_fit, tmp_path):
    path = tmp_path / "fit.nc"
    garch_fit.save(path)
    whole = path.read_bytes()
    at = whole.index(garch_fit._results.cloud[0, 0].tobytes())
    for content, cause in [
        (whole[: len(whole) // 2], "is damaged"),
        (whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :], "is damaged: its checksum"),
        (b"Date,Close\n", "not a seqpost file"),
        (b"", "not a seqpost file"),
    ]:
        path.write_bytes(content)
        with pytest.raises(sp.InputError, match=cause):
            sp.load(path)
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 5
    with pytest.raises(sp.InputError, match=r"newer format \(version 5"):
        sp.load(path)


def test_a_full_disk_leaves_the_old_file_whole(garch_fit, tmp_path):
    garch_fit.save(tmp_path / "fit.nc")
    before = (tmp_path / "fit.nc").read_bytes()
    code = """import resource, seqpost as sp
fit = sp.load("fit.nc")
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
fit.save("fit.nc")"""
    assert "InputError: cannot write fit.nc" in python(code, cwd=tmp_path).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]
    assert (tmp_path / "fit.nc").read_bytes() == before


@pytest.mark.parametrize(
    "opened",
    [
        lambda path: h5py.File(path, "r"),
        lambda path: h5py.File(path, "r+"),
        lambda path: xarray.open_dataset(path, engine="h5netcdf"),
    ],
)
def test_a_file_that_another_library_has_open(garch_fit, tmp_path, opened):
    garch_fit.save(tmp_path / "fit.nc")
    with opened(tmp_path / "fit.nc"):
        assert_same_bits(sp.load(tmp_path / "fit.nc"), garch_fit)


def test_data_are_known_again_within_rounding(tmp_path):
    closes = sp.datasets.sp500(prices=True)[:41]
    logs, way = np.log(closes), np.resize([np.inf, -np.inf, 0], 41)
    y, again = logs.diff()[1:], np.nextafter(logs, way).diff()[1:]
    assert (y != again).any()

    def run(y, **options):
        return sp.sample(sp.GARCH(y, initial_variance="sample"), **SMALL, **options)

    fit = run(y, checkpoint=tmp_path / "run.nc")
    fit.design.save(tmp_path / "design.nc")
    moved = y.copy()
    moved.iloc[17] += 1e-9
    for options in (
        {"design": sp.load(tmp_path / "design.nc")},
        {"checkpoint": tmp_path / "run.nc"},
    ):
        assert_estimates(run(again, **options).log_ml, fit.log_ml.value, fit.log_ml.nse)
        for other in (moved, y.shift(freq="D"), y[::-1].set_axis(y.index), y.to_numpy()):
            with pytest.raises(sp.InputError, match="other data"):
                run(other, **options)


class Interrupted(Exception):
    pass


@pytest.mark.parametrize(
    "options",
    [
        {"hybrid": True, "batch_groups": 3},
        {},
        {"settings": sp.Settings(max_steps=4, evidence=False), "hybrid": True, "batch_groups": 3},
        {"settings": sp.Settings.paper(max_steps=3)},
        {"settings": sp.Settings(tempering="power", max_steps=3, evidence=False)},
    ],
)
def test_stopping_after_every_checkpoint_changes_no_bit(tmp_path, monkeypatch, returns, options):
    model = sp.EGARCH(returns[:14], 1, 2)
    options = SMALL | options | {"burn_in": 3, "report_at": [8]}
    monkeypatch.setattr(passes, "_CPU_BATCH_PARTICLES", 2 * SMALL["particles"])
    offer, stops = checkpoint.Checkpoint.offer, []

    def save_and_stop(self, state, now=False):
        if state().run or state().proposals or state().drawn:
            offer(self, state, True)
            stops.append(1)
            raise Interrupted

    unbroken = sp.sample(model, **options)
    monkeypatch.setattr(checkpoint.Checkpoint, "offer", save_and_stop)
    resumed = None
    while resumed is None and len(stops) < 100:
        with contextlib.suppress(Interrupted):
            resumed = sp.sample(model, checkpoint=tmp_path / "run.nc", **options)
    # Importance sampling stops once its proposals are frozen, and after each of two batches or more.
    assert len(stops) >= (3 if unbroken.settings.evidence else len(unbroken.cycles))
    assert_same_bits(resumed, unbroken)


@pytest.mark.slow
def test_a_killed_process_resumes_to_the_same_bits(tmp_path, returns):
    code = """import signal, seqpost as sp, seqpost._storage.checkpoint as c
signal.signal(signal.SIGINT, signal.default_int_handler)
c._LEAST_SECONDS = c._PATIENCE = 0
model = sp.GARCH(sp.datasets.sp500()[:200])
options = {"groups": 16, "particles": 256, "hybrid": True, "batch_groups": 1, "threads": 1}
sp.sample(model, checkpoint="run.nc", **options).save("fit.nc")"""
    path = tmp_path / "run.nc"
    for how in (signal.SIGINT, signal.SIGKILL):
        command = [sys.executable, "-c", code]
        process = subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL)
        versions = set()
        while len(versions) < 5 and process.poll() is None:
            versions.add(path.exists() and path.stat().st_mtime_ns)
            time.sleep(0.002)
        process.send_signal(how)
        assert process.wait() != 0
    assert not (tmp_path / "fit.nc").exists()
    python(code.replace("_PATIENCE = 0", "_PATIENCE = 20"), cwd=tmp_path, check=True)
    resumed = sp.load(tmp_path / "fit.nc")
    unbroken = sp.sample(
        sp.GARCH(returns[:200]), groups=16, particles=256, hybrid=True, seed=resumed.seed
    )
    assert_same_bits(resumed, unbroken)
    assert sorted(p.name for p in tmp_path.iterdir()) == ["fit.nc", "run.nc"]


def test_another_runs_checkpoint_is_refused_and_kept(tmp_path, returns, garch_fit):
    path, y = tmp_path / "run.nc", returns[:20]
    sp.sample(sp.EGARCH(y), checkpoint=path, **SMALL)
    before = path.read_bytes()
    for model, changes, cause in [
        (sp.EGARCH(y, 1, 2), {}, "another model"),
        (sp.EGARCH(-y), {}, "other data"),
        (sp.EGARCH(y), {"settings": sp.Settings.paper()}, "other settings"),
        (sp.EGARCH(y), {"seed": 2}, "other seed"),
    ]:
        with pytest.raises(sp.InputError, match=cause):
            sp.sample(model, checkpoint=path, **SMALL | changes)
    assert path.read_bytes() == before
    garch_fit.save(path)
    with pytest.raises(sp.InputError, match="holds a fit, not a checkpoint"):
        sp.sample(sp.EGARCH(y), checkpoint=path, **SMALL)
