"""What the second release wrote opens whole, and what it answered is still the answer."""

import json
import shutil
from pathlib import Path

import normal_mean
import numpy as np
import pytest
import seqpost as sp
from answers import DAILY, PROGRAMS, terms_of
from seqpost._model.model import inner_model
from seqpost._priors.prior import Prior
from stored import COUNTS, SIZE, SMALL, X, Y, figures, in_python
from stored_v2 import FRAME, LEVELS, MODELS, OWN, stored_figures
from support import assert_estimates
from test_stored_files import assert_whole

V2 = Path(__file__).parent / "v2"
EXPECTED, ANSWERS = (json.loads((V2 / f"{n}.json").read_text()) for n in ("expected", "answers"))
NEW = dict.fromkeys(["egarch", "garch", "skew_t", "stochastic", "hybrid", "paper"], Y)
NEW |= {"markov": 100 * Y, "components": LEVELS, "logit": (X, COUNTS)}
LARGER = {"groups": 16, "particles": 256}


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_opens_whole_and_goes_on(name, tmp_path):
    fit = sp.load(V2 / f"{name}.nc")
    assert_whole(stored_figures(name, fit), EXPECTED[name])
    fit.save(tmp_path / "again.nc")
    assert_whole(stored_figures(name, sp.load(tmp_path / "again.nc")), EXPECTED[name])

    fit = sp.load(V2 / f"{name}.nc", model=MODELS[name](SIZE)) if name in OWN else fit
    longer = MODELS[name](40)
    assert type(fit.model) is type(longer)
    if "predictions" in EXPECTED[name]:
        np.testing.assert_allclose(fit.predict(FRAME[SIZE:])["mean"], EXPECTED[name]["predictions"])
    new = longer if name in OWN else NEW.get(name, FRAME)
    updated = fit.update(new)
    afresh = sp.sample(updated.model, groups=8, particles=512, seed=2)
    assert updated.model.size == longer.size
    assert_estimates(updated.log_ml, afresh.log_ml.value, afresh.log_ml.nse, largest_nse=0.5)
    replayed = sp.sample(fit.model, design=fit.design, seed=1, **LARGER)
    assert_estimates(replayed.log_ml, fit.log_ml.value, fit.log_ml.nse)


@pytest.mark.parametrize("name", ["updated", "updated_by_a_day"])
def test_an_updated_fit_opens_whole_and_goes_on(name):
    fit = sp.load(V2 / f"{name}.nc")
    assert_whole(figures(fit), EXPECTED[name])
    updated = fit.update(Y)
    afresh = sp.sample(updated.model, seed=2, burn_in=5, **LARGER)
    assert_estimates(updated.log_ml, afresh.log_ml.value, afresh.log_ml.nse)
    assert_estimates(updated.log_score, afresh.log_score.value, afresh.log_score.nse)
    replayed = sp.sample(fit.model, design=fit.design, seed=1, **LARGER)
    assert_estimates(replayed.log_ml, fit.log_ml.value, fit.log_ml.nse)


def test_a_hybrid_fit_keeps_its_first_pass_and_its_design_replays():
    fit = sp.load(V2 / "hybrid.nc")
    assert_whole(figures(fit.first_pass), EXPECTED["first_pass"])
    replayed = sp.sample(MODELS["hybrid"](SIZE), design=sp.load(V2 / "design.nc"), **SMALL)
    assert_estimates(replayed.log_ml, fit.log_ml.value, fit.log_ml.nse)


@pytest.mark.parametrize(
    "name", ["adapting", "surveying", "weighing", "replaying", "paper-adapting"]
)
def test_an_interrupted_run_resumes(name, tmp_path):
    options = {"design": sp.load(V2 / "python-design.nc")} if name == "replaying" else {}
    options |= {"settings": sp.Settings.paper()} if name == "paper-adapting" else {}
    path = shutil.copy(V2 / f"{name}.nc", tmp_path)
    fit = sp.sample(in_python(80), checkpoint=path, **SMALL | options)
    assert_estimates(fit.log_ml, normal_mean.log_pl(normal_mean.Y).sum(), largest_nse=0.2)
    assert_estimates(fit.log_score, normal_mean.log_pl(normal_mean.Y)[5:].sum(), largest_nse=0.2)


def assert_alike(found, expected):
    if isinstance(expected, dict):
        assert list(found) == list(expected)
        found, expected = list(found.values()), list(expected.values())
    if isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_alike(*pair)
    elif isinstance(expected, str):
        assert found == expected
    else:
        assert found == pytest.approx(expected, rel=1e-7, abs=1e-12)


# These defaults changed on purpose, so that they move with the data's units and see only the first
# rows. Each program has the parameters whose prior is no longer the released one.
CHANGED = {
    **dict.fromkeys(["egarch, percent", "egarch, volatile array"], ("theta1", "theta2")),
    **dict.fromkeys(["garch, dated", "garch, array", "garch, aparch"], ("mu", "omega", "beta")),
    **dict.fromkeys(["garch, percent", "garch, monthly"], ("mu", "omega")),
    **{name: ("mu", "sigma") for name in PROGRAMS if name.startswith("markov")},
    **{name: ("mu",) for name in PROGRAMS if name.startswith("stochastic")},
    **{name: ("sigma",) for name in PROGRAMS if name.startswith("components")},
    "linear, lag": ("Intercept", "sigma"),
    "poisson, exposure": ("Intercept",),
}
# It also estimates a mean now, unless it is told not to.
UPGRADED = {
    "stochastic, daily": lambda: sp.StochasticVolatility(DAILY[:150], mean=False),
    "stochastic, percent": lambda: sp.StochasticVolatility(
        100 * DAILY.to_numpy()[150:], mean=False
    ),
}


def with_released_terms(term, released, changed):
    names, family, arguments, *_ = term
    if "parts" in arguments:
        parts = [with_released_terms(part, released, changed) for part in arguments["parts"]]
        return [names, family, {"parts": parts}, None]
    return [names, *released[" ".join(names)], None] if names[0].startswith(changed) else term


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_released_program_keeps_its_answer_under_its_released_prior(name):
    """Any part of that prior which is not listed as changed must still be the default."""
    model, released = (PROGRAMS | UPGRADED)[name](), ANSWERS[name]["prior"]
    inner = inner_model(model)
    if name in CHANGED:
        tree = inner.prior.to_tree()
        terms = [with_released_terms(term, released, CHANGED[name]) for term in tree["terms"]]
        inner.prior = Prior.from_tree(tree | {"terms": terms})
    assert_alike(terms_of(inner.prior), released)
    fit = sp.sample(model, seed=2, **LARGER)
    assert fit.log_ml.nse < 0.03
    assert_estimates(fit.log_ml, *ANSWERS[name]["log_ml"])
