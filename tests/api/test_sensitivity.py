"""`sp.sensitivity` against the conjugate regression's marginal likelihood."""

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from scipy import stats
from support import assert_within

_RNG = np.random.default_rng(5)
X = pd.DataFrame(_RNG.normal(size=(40, 2)), columns=["a", "b"])
Y = X["a"] + 0.3 * X["b"] + _RNG.normal(size=40)
SCALES = [3.0, 0.1, 1.0]


def model(scale, columns=("a", "b"), y=Y):
    return sp.LinearRegression(X[list(columns)], y, sp.NormalGamma(0, scale**-2, 2, 2))


def exact(scale, columns=("a", "b")):
    x = X[list(columns)].to_numpy()
    return stats.multivariate_t(np.zeros(40), np.eye(40) + scale**2 * x @ x.T, 4).logpdf(Y)


@pytest.mark.parametrize("kind", ["model", "fit", "function", "none"])
def test_the_curve_is_the_exact_one(kind, tmp_path):
    own = np.array([exact(scale) for scale in SCALES])
    against, rival = {
        "model": lambda: (model(1, "a"), exact(1, "a")),
        "fit": lambda: (sp.sample(model(1, "a"), seed=2, nse=0.02), exact(1, "a")),
        "function": lambda: (lambda s: model(s, "a"), [exact(s, "a") for s in SCALES]),
        "none": lambda: (None, own.max()),
    }[kind]()
    curve = sp.sensitivity(model, np.array(SCALES), against=against, seed=1, threads=1)
    assert curve.index.name == "scale" and list(curve.index) == list(curve.fits) == SCALES
    for name, truth in {"log_ml": own, "log_bayes_factor": own - rival}.items():
        assert_within(curve[name], curve[f"{name}_nse"], truth, 32, largest_nse=0.04)
    shown = curve.sort_index()["log_ml" if kind == "none" else "log_bayes_factor"]
    np.testing.assert_array_equal(curve.plot().axes[0].lines[0].get_xydata(), shown.reset_index())

    curve.save(tmp_path / "curve.nc")
    loaded = sp.load(tmp_path / "curve.nc")
    pd.testing.assert_frame_equal(loaded, curve, check_exact=True)
    assert repr(loaded) == repr(curve)


def test_values_may_be_labels_and_an_unreliable_one_is_marked():
    scales = {"tight": 0.1, ("wide", 1): 3.0}
    curve = sp.sensitivity(lambda name: model(scales[name]), list(scales), label="prior", seed=1)
    assert list(curve.index) == list(scales) and "prior" in repr(curve)
    curve.loc["tight", "log_ml_nse"] = np.inf
    (axes,) = curve.plot().axes
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["unreliable"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"model": model(1)}, "model must be a function"),
        ({"model": lambda s: s}, "s = 3: the function must return a model"),
        ({"model": lambda g: sp.Logit(X, Y > 0, prior=sp.GPrior(g - 1))}, "g = 0.1: g must be"),
        ({"values": []}, "values is empty"),
        ({"values": 3}, "must be a list"),
        ({"values": [1, 1.0]}, "twice"),
        ({"against": "a = 0"}, "against must be"),
        ({"against": model(1, y=Y + 1)}, "scale = 3 and the rival"),
    ],
)
def test_a_refusal_names_its_cause(arguments, cause):
    with pytest.raises(sp.InputError, match=cause):
        sp.sensitivity(**{"model": model, "values": SCALES} | arguments)


def test_a_report_takes_only_a_curve_of_its_own_model_and_data(tmp_path):
    size, page = {"groups": 4, "particles": 128, "threads": 1}, tmp_path / "fit.html"
    curve = sp.sensitivity(model, SCALES, against=model(1, "a"), seed=1, **size)
    curve.save(tmp_path / "curve.nc")
    loaded = sp.load(tmp_path / "curve.nc")
    own = sp.sample(model(7.0), seed=2, **size)
    own.report(page, sensitivity=loaded)
    assert "Sensitivity to the prior" in page.read_text()
    others = [model(1, "a"), model(1, y=Y + 1), sp.LinearRegression(X[::-1].to_numpy(), Y)]
    for other in [*(sp.sample(one, seed=1, **size) for one in others), own.update((X[:2], -Y[:2]))]:
        for given in (curve, loaded):
            with pytest.raises(sp.InputError, match="another model or of other data"):
                other.report(page, sensitivity=given)


def test_a_curve_of_code_is_known_by_its_densities(tmp_path):
    def mean_of(y, scale):
        def log_density(p, start, stop):
            return stats.norm.logpdf(y.to_numpy()[start:stop], p["mean"][:, None])

        return sp.PythonModel({"mean": stats.norm(0, scale)}, len(y), log_density)

    size, page = {"groups": 2, "particles": 64, "seed": 1, "threads": 1}, tmp_path / "fit.html"
    with pytest.warns(UserWarning, match="Cannot check"):
        curve = sp.sensitivity(lambda scale: mean_of(Y, scale), [1.0, 2.0], **size)
    sp.sample(mean_of(Y, 2.0), **size).report(page, sensitivity=curve)
    with pytest.raises(sp.InputError, match="another model or of other data"):
        sp.sample(mean_of(-Y, 2.0), **size).report(page, sensitivity=curve)
