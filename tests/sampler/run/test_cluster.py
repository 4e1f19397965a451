"""Real worker processes on loopback."""

import ctypes
import json
import os
import signal
import sys

import normal_mean
import numpy as np
import pytest
import seqpost as sp
import standin
from normal_mean import Y
from scipy import stats
from seqpost._cli import main
from seqpost._sampler.run import memory
from support import assert_estimates, assert_same_bits

distributed = pytest.importorskip("distributed")
Client, LocalCluster = distributed.Client, distributed.LocalCluster

OPTIONS = {"groups": 7, "particles": 100, "seed": 1, "burn_in": 5, "report_at": [12]}


def local_cluster(workers, **options):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        **options,
    )


@pytest.fixture(scope="module")
def client():
    with local_cluster(2) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.slow
def test_every_kind_of_model_travels_and_gives_the_same_bits(client, returns):
    y = Y[:20]
    in_python = sp.PythonModel(
        {"mu": stats.norm()}, 20, lambda p, a, b: stats.norm.logpdf(y[a:b], p["mu"][:, None])
    )
    for model in (sp.EGARCH(returns[:60], 1, 2), normal_mean.model(), in_python):
        options = OPTIONS | {"functions": {"first": lambda p: np.tanh(next(iter(p.values())))}}
        alone = sp.sample(model, hybrid=True, **options)
        assert_same_bits(sp.sample(model, hybrid=True, client=client, **options), alone)
        assert_same_bits(
            sp.sample(model, design=alone.design, client=client, batch_groups=1, **options), alone
        )


@pytest.mark.slow
def test_a_client_implies_hybrid_with_a_modest_first_pass(client):
    fit = sp.sample(normal_mean.model(), groups=50, particles=64, seed=1, client=client)
    assert (len(fit.first_pass.theta), len(fit.theta)) == (32, 50)
    assert "hybrid=True" in fit.warnings[-1]


@pytest.mark.slow
def test_a_worker_killed_in_mid_run_costs_only_its_batch(client, tmp_path):
    here, y = os.getpid(), Y[:20]

    def log_density(p, start, stop):
        if os.getpid() != here and stop > 10 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return stats.norm.logpdf(y[start:stop], p["mu"][:, None])

    model = sp.PythonModel({"mu": stats.norm()}, 20, log_density)
    alone = sp.sample(model, hybrid=True, **OPTIONS)
    assert_same_bits(
        sp.sample(model, design=alone.design, client=client, batch_groups=2, **OPTIONS), alone
    )
    assert (tmp_path / "killed").exists()
    client.wait_for_workers(2)


@pytest.mark.slow
def test_a_worker_with_another_version_is_refused_by_name(client):
    def pretend(version):
        import seqpost

        seqpost.__version__ = version

    address = min(client.nthreads())
    client.run(pretend, "0.0.1", workers=[address])
    try:
        with pytest.raises(sp.InputError, match=rf"\({address}\) has 0.0.1"):
            sp.sample(normal_mean.model(), client=client)
    finally:
        client.run(pretend, sp.__version__)


@pytest.mark.slow
def test_many_fits_and_comparisons(client, returns):
    models = {"normal": sp.GARCH(returns[:80]), "t": sp.GARCH(returns[:80], "t")}
    assert sp.compare(models, client=client, **OPTIONS).equals(sp.compare(models, **OPTIONS))
    with pytest.raises(sp.InputError, match=r"^short: report_at"):
        sp.compare({"short": sp.GARCH(returns[:9])}, client=client, **OPTIONS)


@pytest.mark.slow
def test_the_command_line_takes_a_scheduler(client, tmp_path, monkeypatch, capsys):
    sp.datasets.sp500(prices=True)[:50].to_csv(tmp_path / "prices.csv")
    words = ["fit", str(tmp_path / "prices.csv"), "--model", "garch", "--groups", "4", "--json"]
    monkeypatch.setattr(sys, "argv", ["seqpost", *words, "--scheduler", client.scheduler.address])
    with pytest.raises(SystemExit):
        main()
    assert "hybrid=True" in json.loads(capsys.readouterr().out)["warnings"][-1]


def test_more_groups_than_fit_in_memory(monkeypatch):
    model, options = normal_mean.model(Y[:10]), {"groups": 60, "particles": 256, "seed": 1}
    design = sp.sample(model, groups=4, seed=1).design
    roomy = sp.sample(model, design=design, **options)
    monkeypatch.setattr(memory, "free_host_bytes", lambda: 2_000_000)
    with pytest.raises(sp.InputError, match="of memory"):
        sp.sample(model, **options)
    cramped = sp.sample(model, design=design, **options)
    assert isinstance(cramped._results.cloud, np.memmap)
    assert cramped.draws().equals(roomy.draws())
    monkeypatch.undo()
    assert_same_bits(cramped, roomy)


@pytest.mark.slow
@pytest.mark.cuda
def test_workers_with_their_own_gpus(emulator):
    def load_driver(path):
        ctypes.CDLL(path)

    model, options = (
        normal_mean.model(Y[:5]),
        {"groups": 4, "particles": 64, "seed": 1, "device": "cuda"},
    )
    alone = sp.sample(model, hybrid=True, **options)
    with local_cluster(2) as cluster, Client(cluster) as client:
        client.run(load_driver, str(standin.library()))
        shared = sp.sample(model, design=alone.design, client=client, batch_groups=1, **options)
    assert shared.device.startswith("cuda:0")
    assert_same_bits(shared, alone)


@pytest.mark.slow
def test_an_adaptive_cluster_with_no_workers_starts_one():
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "processes": False}
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, protocol="tcp://", **options) as cluster,
        Client(cluster) as client,
    ):
        cluster.adapt(minimum=0, maximum=1, interval="100ms")
        fit = sp.sample(normal_mean.model(Y[:9]), groups=8, particles=64, seed=1, client=client)
    assert_estimates(fit.log_ml, normal_mean.log_pl(Y[:9]).sum())
