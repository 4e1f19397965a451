"""A GPU gives a team of threads to each particle of a model with large matrices."""

import dataclasses

import hidden_models
import numpy as np
import pytest
import seqpost as sp
from gpu_check.agreement import compare_model
from gpu_check.families import FAMILIES, SERIES, WIDE, large_dsge, large_state_space
from scipy import stats
from seqpost._native.devices import choose_device
from seqpost._native.stacks import model_stack
from support import counted

_UNIT_ROOT = """
var a b y z g w; varexo e u; parameters rho;
rho = 0.5;
model(linear);
z = z(-1) + e; g = rho * g(-1) - 0.3 * g(-2) + u; w = 0.5 * w(-1) + 0.1 * y;
y = 0.5 * y(+1) + 0.2 * y(-1) + g; a = y + z; b = w + g;
end;
shocks; var e; stderr 1; var u; stderr 0.5; end;
estimated_params; rho, beta_pdf, 0.5, 0.2; end;
varobs a b;
estimation(order=1, diffuse_filter);
"""


def with_a_unit_root(folder):
    (folder / "unit_root.mod").write_text(_UNIT_ROOT)
    return sp.DSGE(folder / "unit_root.mod", WIDE[["a", "b"]][:4])


def with_routines(folder):
    """Its system calls the matrix routines, adds in a loop, and changes with the row."""
    base = hidden_models.random_system(8, 1, 0)

    def system(p, x):
        scaled = p["scale"][:, None, None] * base["state_cov"] + np.eye(8)
        root = np.linalg.cholesky(scaled)
        return base | {
            "transition": 0.5 * np.linalg.solve(scaled, base["transition"] @ root),
            "state_cov": root @ root.swapaxes(1, 2),
            "obs_intercept": x[0] * root.sum(axis=(1, 2)) + np.linalg.slogdet(scaled)[1],
        }

    prior = {"scale": stats.lognorm(0.5)}
    return sp.StateSpace(prior, SERIES.a[:3], system, exog=SERIES[["b"]][:3])


# `make gpu-check` has one model of each family. These take the paths that those do not.
MODELS = {
    "a unit root": with_a_unit_root,
    "Chandrasekhar's recursions": lambda folder: large_dsge(),
    "matrix routines": with_routines,
    "a sparse transition": lambda folder: large_state_space(9, "stationary", "sparse"),
    "seasons": lambda folder: sp.UnobservedComponents(SERIES.a.cumsum()[:14], seasonal=10),
    "a DCC's gradient": lambda folder: FAMILIES["dcc, in teams"](),
}


@pytest.mark.slow
@pytest.mark.cuda
@pytest.mark.parametrize("name", MODELS)
def test_a_teams_kernels_agree_with_the_cpus(gpu, name, tmp_path):
    model = MODELS[name](tmp_path)
    assert model._inner.description().kernel_shape.usual_room
    agreements = compare_model(model, with_gradient="gradient" in name)
    assert [one for one in agreements if not one.passed] == []


@pytest.mark.parametrize(("series", "threads"), [(3, 128), (7, 128 * 32)])
def test_the_engine_chooses_the_layout_by_the_models_size(series, threads):
    model, device = sp.DCC(WIDE.iloc[:, :series] / 100)._inner, counted("cpu")
    model.log_likelihood(np.zeros((model.prior.dims, 70)), model.size, device, "double")
    assert device.ledger.depth_by_threads == {threads: model.size}


@pytest.mark.slow
@pytest.mark.cuda
def test_matrices_beyond_shared_memory_give_the_kalman_filters_likelihood(gpu):
    """Its matrices take 80 KB, of which a block's shared memory holds 46."""
    system, y = hidden_models.random_system(45, 1, 0, "sparse"), SERIES[["a"]].to_numpy()[:2]
    start = np.zeros(45), np.eye(45)
    model = hidden_models.scaled(system, y, lambda p: start)
    peer = hidden_models.by_statsmodels(
        system | {"transition": 0.9 * system["transition"]}, y, start
    )
    found = model.log_likelihood({"rho": 0.9, "scale": 1}, device=gpu)
    np.testing.assert_allclose(found, peer.loglike(), 1e-10)
    inner, card = model._inner, choose_device(gpu, 1)
    assert model_stack(card, inner.source.library(card, inner.entry), inner.entry) < 2048


@dataclasses.dataclass(frozen=True)
class Edited:
    """A model's source, with another file in place of its kernels for the GPU."""

    source: object
    path: str

    def library(self, device, entry):
        return self.path if device.is_cuda else self.source.library(device, entry)


@pytest.mark.slow
def test_the_stand_in_finds_the_race_when_a_barrier_is_removed(emulator, tmp_path):
    model, card = FAMILIES["var, in teams"]()._inner, choose_device("cuda", 1)
    theta, source = np.zeros((model.prior.dims, 1)), model.source
    assert np.isfinite(model.log_likelihood(theta, model.size, card, "double")).all()
    with open(source.library(card, model.entry), "rb") as file:
        image = file.read()
    # The first barrier lets every thread see where its team's memory is.
    at = image.index(
        b"bar.sync", image.index(f".entry seqpost_{model.entry}_likelihood_f64(".encode())
    )
    (tmp_path / "broken.fatbin").write_bytes(image[:at] + b"//" + image[at + 2 :])
    model.source = Edited(source, str(tmp_path / "broken.fatbin"))
    with pytest.raises(sp.DeviceError, match="LAUNCH_FAILED"):
        model.log_likelihood(theta, model.size, card, "double")
    assert "shared memory" in emulator.standin_last_fault().decode()
