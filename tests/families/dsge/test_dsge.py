"""DSGE models, against Dynare 5.3, closed forms and SciPy's QZ."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from dsge_plainly import verdicts_by_qz
from scipy import special, stats
from seqpost._model.parameters import theta_rows
from support import assert_estimates, assert_mean, assert_within

HERE = Path(__file__).parent
EXAMPLES = HERE.parents[2] / "examples"
AT = {
    "stderr e_a": 0.012,
    "stderr e_b": 0.021,
    "stderr gy": 0.003,
    "corr e_a, e_b": 0.2,
    "corr gy, r": 0.1,
}
AT |= {"alpha": 0.35, "rho": 0.7, "slope": 0.0012}
# Inflation is the shock over phi - 1/2, where phi > 1. Below that it is indeterminate.
FISHER = """
var infl u; varexo e; parameters phi;
phi = 1.5;
model(linear); phi*infl = infl(+1) + u; u = 0.5*u(-1) + e; end;
shocks; var e = 1; end;
estimated_params; phi, 1.5, 0, 3, normal_pdf, 1.5, 1; end;
varobs infl;
"""
INFLATION = pd.DataFrame(
    {"infl": np.random.default_rng(0).normal(size=24)},
    pd.period_range("2000Q1", periods=24, freq="Q"),
)


def written(folder, text, name="model.mod"):
    (folder / name).write_text(text)
    return folder / name


@pytest.mark.parametrize(
    ("options", "log_likelihood", "log_prior"),
    [
        pytest.param("presample=2", 222.5351631691752, 21.00822185926327),
        ("first_obs=3, nobs=6", 56.654404706814915, 21.5737212384927),
        pytest.param(
            "lik_init=2, first_obs=2", 196.14407874504133, 21.00822185926327, marks=pytest.mark.slow
        ),
    ],
)
def test_many_features_give_dynares_likelihood(options, log_likelihood, log_prior):
    """The values are from `likelihood` in benchmarks/dynare_peer.py."""
    model = sp.DSGE(HERE / "features.mod", defines={"options": options, "joint": "nobs" in options})
    assert model.log_likelihood(AT)[0] == pytest.approx(log_likelihood, rel=1e-10)
    inner = model._inner
    normalised = inner.prior.log_density(theta_rows(inner.prior, AT), True)[0]
    assert normalised + inner.log_prior_mass() == pytest.approx(log_prior, rel=1e-10)


@pytest.mark.slow
def test_a_diffuse_start_is_the_limit_of_a_root_near_one(tmp_path):
    text = (
        (HERE / "features.mod")
        .read_text()
        .replace("lev = lev(-1)", "lev - 1 = (1 - 1e-8)*(lev(-1) - 1)")
    )
    near = sp.DSGE(
        written(tmp_path, text),
        HERE / "features_data.csv",
        defines={"options": "qz_criterium=1.000001", "walk": 1},
    )
    exact = sp.DSGE(HERE / "features.mod", defines={"options": "diffuse_filter", "walk": 1})
    variance = (4 * 0.021**2 + 0.005**2) / 2e-8
    assert exact.log_likelihood(AT) == pytest.approx(
        near.log_likelihood(AT) + np.log(variance) / 2, abs=1e-5
    )


def fisher_likelihood(phi, y):
    u = np.multiply.outer(phi - 0.5, y)
    return (
        stats.norm.logpdf(u[..., 0], 0, 0.75**-0.5)
        + stats.norm.logpdf(u[..., 1:] - 0.5 * u[..., :-1]).sum(axis=-1)
        + len(y) * np.log(phi - 0.5)
    )


def fisher_truth(y):
    """Log ML as Dynare defines it, the same with the prior normalised, and the mean."""
    phi = np.linspace(1, 3, 4001)[1::2]
    logs = fisher_likelihood(phi, y.to_numpy()[:, 0]) + stats.norm.logpdf(phi, 1.5) + np.log(0.001)
    whole = special.logsumexp(logs)
    return whole, whole - np.log(np.ptp(stats.norm.cdf([1, 3], 1.5))), special.softmax(logs) @ phi


@pytest.fixture(scope="module")
def fisher(tmp_path_factory):
    return written(tmp_path_factory.mktemp("dsge"), FISHER)


@pytest.fixture(scope="module")
def fit(fisher):
    return sp.sample(sp.DSGE(fisher, INFLATION[:22]), groups=16, particles=256, seed=1)


def test_each_back_end(fisher, backend):
    values = sp.DSGE(fisher, INFLATION[:5]).log_likelihood({"phi": [0.9, 1.001, 2]}, device=backend)
    np.testing.assert_allclose(
        values,
        [-np.inf, *fisher_likelihood(np.array([1.001, 2]), INFLATION["infl"][:5].to_numpy())],
        1e-9,
    )


def test_a_prior_with_no_solution_says_why(fisher):
    model = sp.DSGE(fisher, INFLATION, prior={"phi": stats.uniform(0.2, 0.5)})
    with pytest.raises(sp.InputError, match=r"0 unstable roots for 1 forward.* indeterminate"):
        sp.sample(model, groups=4, particles=64, seed=1)


def test_log_ml_is_of_the_normalised_prior(fit):
    from seqpost._results.display.summary import as_json

    dynare, normalised, mean = fisher_truth(INFLATION[:22])
    assert_estimates(fit.log_ml, normalised)
    assert_mean(fit, "phi", mean)
    shown = as_json(fit._inner)
    assert_within(*shown["log_ml_dynare"].values(), dynare, 16, largest_nse=0.002)
    assert fit.log_ml.nse > shown["log_valid_share"]["nse"] > 0
    assert "as Dynare defines it" in repr(fit)
    assert fit.predictive["log_pl"].sum() == pytest.approx(fit.log_ml.value)


def test_shocks_and_forecasts_have_their_closed_forms(fit):
    gap, y = fit.draws()["phi"] - 0.5, INFLATION["infl"][:22].to_numpy()
    responses = fit.impulse_responses(3).loc["e", "infl"]
    np.testing.assert_allclose(responses["median"], 0.5 ** np.arange(4) / gap.median(), 0.02)
    np.testing.assert_allclose(fit.variance_decomposition(3), 1)
    np.testing.assert_allclose(
        fit.states()["e_smoothed"][1:], gap.mean() * (y[1:] - 0.5 * y[:-1]), 0.02
    )
    np.testing.assert_allclose(
        fit.historical_decomposition()["mean"].unstack("shock").sum(axis=1), y
    )
    ahead = fit.forecast(2)
    assert_within(
        ahead["mean"], ahead["mean_nse"], y[-1] * np.array([0.5, 0.25]), 16, largest_nse=0.01
    )


def test_a_saved_fit_holds_its_model_and_takes_new_quarters(fit, fisher, tmp_path):
    fit.save(tmp_path / "fit.nc")
    INFLATION.rename_axis("quarter").to_csv(tmp_path / "us.csv")
    loaded = sp.load(tmp_path / "fit.nc")
    assert loaded.impulse_responses(2).equals(fit.impulse_responses(2))
    assert repr(loaded) == repr(fit)
    described = {"phi": "normal with mean 1.5 and SD 1, within (0, 3)"}
    assert loaded.model._inner.prior_in_words() == described
    assert_estimates(loaded.update(tmp_path / "us.csv").log_ml, fisher_truth(INFLATION)[1])
    other = written(tmp_path, FISHER.replace("0.5*u", "0.6*u"))
    with pytest.raises(sp.InputError, match="the design was made for"):
        sp.sample(sp.DSGE(other, INFLATION[:22]), design=loaded.design)
    best = sp.optimize(loaded.model, seed=1)
    assert best.value == pytest.approx(
        fisher_likelihood(np.linspace(1, 3, 9999), INFLATION["infl"][:22].to_numpy()).max(),
        abs=1e-5,
    )


def test_options_and_each_kind_of_data_file(fisher, tmp_path):
    from scipy.io import savemat

    y = INFLATION["infl"].to_numpy()
    savemat(tmp_path / "a.mat", {"infl": y, "other": np.eye(2)})
    written(
        tmp_path,
        f"% data\ndata = [{'; '.join(f'0 {v!r}' for v in y.tolist())}];\ninfl = data(:,2);",
        "b.m",
    )
    INFLATION.to_timestamp().to_excel(tmp_path / "c.xlsx")
    whole, given = (fisher_likelihood(np.array([2.0]), y[2:end]) for end in (12, 5))
    for name in "abc":
        path = written(
            tmp_path, f"{FISHER} estimation(datafile={name}, first_obs=3, nobs=10, presample=3);"
        )
        np.testing.assert_allclose(sp.DSGE(path).log_likelihood({"phi": 2}), whole - given)
    demeaned = sp.DSGE(fisher, INFLATION + 7, prefilter=True, first_obs="2001Q1").log_likelihood(
        {"phi": 2}
    )
    np.testing.assert_allclose(demeaned, fisher_likelihood(np.array([2.0]), y[4:] - y[4:].mean()))


def test_a_python_function_stands_in_for_matlabs_steady_state(tmp_path):
    """Brock and Mirman's model, whose capital is alpha beta times output."""
    text = """var c k; varexo e; parameters alpha beta; alpha = 0.3;
    model; 1/c = beta*alpha*exp(e(+1))*k^(alpha - 1)/c(+1); c + k = exp(e)*k(-1)^alpha; end;
    shocks; var e; stderr 0.1; end; stoch_simul(order=1, loglinear);"""
    written(tmp_path, "", "model_steadystate.m")
    with pytest.raises(sp.InputError, match=r"model_steadystate\.m, and MATLAB is never run"):
        sp.DSGE(written(tmp_path, text))

    def steady(p):
        k = (0.9 * p["alpha"]) ** (1 / (1 - p["alpha"]))
        return {"beta": 0.9, "k": k, "c": k ** p["alpha"] - k}

    model = sp.DSGE(tmp_path / "model.mod", steady_state=steady)
    np.testing.assert_allclose(
        model.impulse_responses(4).loc["e", "k"]["median"], 0.1 * 0.3 ** np.arange(5)
    )
    assert (
        model.steady_state()["k"] == pytest.approx(0.27 ** (1 / 0.7)) and not model.parameter_names
    )
    with pytest.raises(sp.InputError, match="no estimated_params"):
        sp.sample(model)


def test_determinacy_agrees_with_qz():
    verdicts, expected, distance = verdicts_by_qz(sp.DSGE(EXAMPLES / "an_schorfheide.mod"), 4000)
    assert 0.1 < expected.mean() < 0.9 and (distance < 1e-5).sum() > 100
    assert (verdicts == expected)[distance > 1e-9].all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["an_schorfheide", "smets_wouters", "fs2000"])
def test_the_reference_points(shared, name):
    path = (
        shared / f"macro/{name}.mod"
        if name != "fs2000"
        else Path("/usr/share/doc/dynare/examples/fs2000.mod")
    )
    if not path.exists():
        pytest.skip("Debian's dynare-doc is not installed")
    model = sp.DSGE(path)
    for label, point in json.loads((shared / "macro/dynare.json").read_text())[name][
        "points"
    ].items():
        expected = point["log_likelihood"] or -np.inf
        assert model.log_likelihood(point["parameters"])[0] == pytest.approx(
            expected, rel=1e-6 if "draw" in label else 1e-8
        )
        for shock, series in point.get("impulse_responses", {}).get("by_shock", {}).items():
            table = model.impulse_responses(40, point["parameters"])["median"][shock].unstack()
            np.testing.assert_allclose(
                table.loc[list(series), point["impulse_responses"]["steps"]],
                list(series.values()),
                atol=1e-10,
            )


@pytest.mark.slow
def test_the_reference_log_ml(shared):
    model = sp.DSGE(EXAMPLES / "an_schorfheide.mod", shared / "macro/an_schorfheide_data.csv")
    log_ml = sp.sample(model, nse=0.004, seed=1).log_ml
    assert_estimates(log_ml, -321.113, 0.01, largest_nse=0.005)


@pytest.mark.slow
def test_the_report_and_the_responses_of_a_saved_fit(fit, tmp_path):
    fit.report(tmp_path / "fit.html")
    page = (tmp_path / "fit.html").read_text()
    assert "Impulse responses" in page and "Historical decomposition" in page
    fit.save(tmp_path / "fit.nc")
    command = [sys.executable, "-c", "import seqpost._cli as c; c.main()", "responses", "fit.nc"]
    shown = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "e to infl" in shown.stdout


@pytest.mark.slow
def test_a_checkpoint_and_a_cluster(fisher, tmp_path):
    from distributed import Client

    model, options = (
        sp.DSGE(fisher, INFLATION),
        {"groups": 4, "particles": 64, "seed": 1, "hybrid": True},
    )
    alone, again = (sp.sample(model, checkpoint=tmp_path / "run.nc", **options) for _ in range(2))
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        assert sp.sample(model, client=client, **options).log_ml == alone.log_ml == again.log_ml
