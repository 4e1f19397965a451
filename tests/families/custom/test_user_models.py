"""Registering, compiling and checking a .cu file of one's own."""

import concurrent.futures
import re
import runpy
from pathlib import Path

import normal_mean
import numpy as np
import pytest
import seqpost as sp
from normal_mean import SOURCE, Y
from scipy import stats
from seqpost._cli.scaffold import write_pair
from seqpost._native.hardware import KERNELS
from support import egarch_prior, python

EXPECTED = stats.norm.logpdf(Y, 0.5).sum()


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("SEQPOST_CACHE", str(tmp_path / 'it\'s a "cache"'))
    return tmp_path / 'it\'s a "cache"'


def edited(folder, old, new):
    assert old in SOURCE.read_text()
    folder.mkdir(exist_ok=True)
    (folder / "model.cu").write_text(SOURCE.read_text().replace(old, new))
    return normal_mean.register(folder / "model.cu")


@pytest.mark.parametrize(
    "device", ["cpu", pytest.param("cuda", marks=[pytest.mark.cuda, pytest.mark.slow])]
)
def test_awkward_paths_headers_and_the_cache(tmp_path, cache, device, request):
    if device == "cuda":
        request.getfixturevalue("gpu")
    folder = tmp_path / 'Bo\'s "models", $HOME'
    folder.mkdir()
    for shift, builds in [(0, 1), (0, 1), (1, 2)]:  # A changed header is a new build.
        (folder / "my shift.h").write_bytes(f"\ufeff#define SHIFT {shift}\r\n".encode())
        kind = edited(
            folder,
            "template <class T>\n",
            '#include "my shift.h"\n#define log_sqrt_2pi log_sqrt_2pi + SHIFT\ntemplate <class T>\n',
        )
        assert kind(Y).log_likelihood([0.5], device=device) == pytest.approx(
            [EXPECTED + 80 * shift]
        )
        kind(Y[:9], sd=3).log_likelihood([0.5], device=device)  # New data are not.
        assert len(list(cache.glob("*.fatbin" if device == "cuda" else "*.so"))) == builds


@pytest.mark.slow
def test_two_processes_build_at_once(cache):
    code = "import normal_mean; print(normal_mean.model().log_likelihood([0.5])[0])"
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        done = list(pool.map(lambda _: python(code, cwd=Path(__file__).parents[2]), range(2)))
    assert [float(one.stdout) for one in done] == pytest.approx([EXPECTED] * 2)
    assert len(list(cache.glob("*.so"))) == 1


def test_a_compile_error_shows_the_users_line(tmp_path):
    line = SOURCE.read_text().splitlines().index("    state.seen += 1;") + 1
    with pytest.raises(
        sp.InputError, match=f"{re.escape(str(tmp_path))}/model.cu:{line}:"
    ) as caught:
        edited(tmp_path, "state.seen += 1;", "state.seen += oops;")(Y).log_likelihood([0.5])
    assert "state.seen += oops;" in str(caught.value)


def test_an_if_on_a_parameter_points_to_select(tmp_path):
    with pytest.raises(sp.InputError, match="sp::select"):
        edited(tmp_path, "state.seen += 1;", "if (state.seen > 0) state.seen += 1;")(
            Y
        ).log_likelihood([0])


PAIR = """#include <seqpost/model.h>
template <class T> struct Pair : sp::Stateless {
  static constexpr int outcomes_per_row = 2;
  T a, b;
  SP_FN explicit Pair(const sp::Parameters<T>& p) : a(p[0]), b(p[1]) {}
  SP_FN T observe(State&, const sp::Row<T>& row) const {
    return -0.5 * (sp::square(row[0] - a) + sp::square(row[1] - b)) - 2 * sp::log_sqrt_2pi;
  }
  SP_FN void simulate(State&, const sp::Row<T>&, sp::Random<T>& random, T* out) const {
    out[0] = a + random.normal();
    out[1] = b + random.normal();
  }
};
SEQPOST_MODEL(pair, Pair<T>)"""


@pytest.mark.slow
def test_two_outcomes_and_the_count_of_parameters(tmp_path):
    (tmp_path / "pair.cu").write_text(PAIR)

    def pair(names):
        prior = dict.fromkeys(names, stats.norm())
        return sp.register_model("pair", tmp_path / "pair.cu", prior=prior)(
            np.tile([1.0, -3], (9, 1))
        )

    ahead = sp.sample(pair("ab"), seed=1).forecast().loc[1]
    assert (abs(ahead["mean"] - [0.9, -2.7]) < 5 * ahead["mean_nse"]).all()
    with pytest.raises(sp.InputError, match="names 1 parameter, but its source reads 2"):
        sp.sample(pair("a"))
    assert re.search(
        "names 3 parameters, but its source reads only 2", str(sp.check_model(pair("abc")))
    )


def test_a_missing_compiler_says_what_to_install(cache, monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CXX", raising=False)
    with pytest.raises(sp.DeviceError, match=r"Install g\+\+"):
        normal_mean.model().log_likelihood([0.5])


def test_registration_mistakes():
    for make, cause in [
        (lambda: normal_mean.register("nowhere.cu"), "cannot read .*nowhere.cu"),
        (lambda: normal_mean.register(entry="a b"), "C identifier"),
        (
            lambda: normal_mean.register(entry="other")(Y).log_likelihood([0]),
            r"no SEQPOST_MODEL\(other",
        ),
        (lambda: normal_mean.register(functions=[])(Y).log_likelihood([0]), "computes 1 functions"),
        (lambda: normal_mean.register(exchangeable=[["mu", "nu"]]), "exchangeable must list"),
        (
            lambda: normal_mean.register()(Y, scale=2),
            r"called as normal_mean\(y, prior=None, sd=1\)",
        ),
        (lambda: normal_mean.register(data=["y", "x"])(Y, Y[1:]), "y has 80, x has 79"),
    ]:
        with pytest.raises(sp.InputError, match=cause):
            make()


@pytest.mark.slow
def test_a_built_in_source_registers_like_any_other(returns):
    mean, sd = egarch_prior(2, 3)
    own = sp.register_model(
        "mine",
        KERNELS / "models/egarch.cu",
        entry="egarch_23",
        prior={f"theta{j}": stats.norm(*pair) for j, pair in enumerate(zip(mean, sd, strict=True))},
        functions=["a", "b", "c"],
    )
    assert own(returns).log_likelihood(mean + 0.1 * sd * np.sin(np.arange(1, 18))) == pytest.approx(
        [16447.175620860286], abs=1e-7
    )


@pytest.mark.slow
def test_the_new_model_pair_works(tmp_path, returns, capsys, monkeypatch):
    monkeypatch.setattr(sp.datasets, "sp500", lambda: returns[:300])
    _, script = write_pair("mine", tmp_path)
    mine = runpy.run_path(str(script), run_name="__main__")["mine"]
    assert re.search(
        "No problems found.*log marginal likelihood", capsys.readouterr().out, re.DOTALL
    )
    at = {"mu": 3e-4, "omega": 1e-6, "alpha": 0.07, "beta": 0.92, "nu": 7}
    assert mine(returns).log_likelihood(at) == pytest.approx(
        sp.GARCH(returns, "t").log_likelihood(at), abs=0.01
    )
    with pytest.raises(sp.InputError, match="would be overwritten"):
        write_pair("mine", tmp_path)


@pytest.mark.slow
def test_check_model_passes_the_library(returns):
    X = np.random.default_rng(0).normal(size=(300, 3))
    y = returns[:300].to_numpy()
    for model in (
        # These are the forms whose gradients tests/model has compiled too.
        sp.EGARCH(returns[:1000], 2, 2),
        sp.GARCH(returns[:1000], "t"),
        sp.Logit(X, y > 0),
        sp.LinearRegression(X, y),
    ):
        assert sp.check_model(model).problems == []


def test_check_model_finds_nan_over_the_prior():
    assert (
        "NaN or +inf at 512 of 512"
        in sp.check_model(normal_mean.register(constants={})(Y)).problems[0]
    )
    model = sp.PythonModel(
        {"sd": stats.norm(1, 1)}, 80, lambda p, a, b: stats.norm.logpdf(Y[a:b], 0, p["sd"][:, None])
    )
    assert re.search(r"observation 1 at sd=-", sp.check_model(model).problems[0])


@pytest.mark.slow
def test_check_model_finds_state_that_does_not_carry(tmp_path):
    kind = edited(
        tmp_path,
        "  T mu, sd;",
        "  T mu, sd;\n  mutable T hidden = 0;\n#define log_sqrt_2pi log_sqrt_2pi + (hidden += 1e-3)",
    )
    assert "state does not carry" in sp.check_model(kind(Y)).problems[0]
    forgetful = sp.PythonModel(
        {"a": stats.norm()}, 80, lambda p, a, b: -(np.cumsum(Y[a:b]) ** 2) * p["a"][:, None] ** 2
    )
    assert "state does not carry" in sp.check_model(forgetful).problems[0]


def test_check_model_finds_lost_precision_and_false_symmetry():
    kind = normal_mean.register(prior={"mu": stats.norm(1e7, 2)}, precision="mixed")
    assert "Mixed precision differs" in sp.check_model(kind(Y + 1e7)).problems[0]
    lopsided = sp.PythonModel(
        dict.fromkeys("ab", stats.norm()),
        1,
        lambda p, a, b: -(p["a"] ** 2),
        exchangeable=[["a", "b"]],
    )
    assert "declared exchangeable, but are not" in sp.check_model(lopsided).problems[0]
