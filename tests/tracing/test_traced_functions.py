"""Every traced function against NumPy or SciPy, over its whole domain and at its edges."""

import itertools

import numpy as np
import pytest
import seqpost as sp
from scipy import special, stats
from seqpost._families.custom import step as step_model
from seqpost._model.rows import by_observation
from seqpost._tracing import distributions, functions, laws
from support import assert_estimates

SIZES = [
    1e-200,
    1e-20,
    1e-9,
    1e-3,
    0.1,
    0.5,
    0.999,
    1,
    1.5,
    2,
    2.5,
    3,
    7.3,
    30,
    170.5,
    700,
    1e4,
    1e9,
    1e200,
]
VALUES = [0.0, np.nan, *(sign * size for size in [*SIZES, np.inf] for sign in (1, -1))]
UFUNCS = {name: getattr(np, name, None) or getattr(special, name) for name in functions.UFUNCS}
ON_TRUTH = ("bitwise_and", "bitwise_or", "invert")


def kernel_values(each, arguments, monkeypatch):
    """For each function, its values at these rows. They come in as ratios, since data are finite."""
    monkeypatch.setattr(step_model, "first_disagreement", lambda *values: None)
    arguments = np.array(arguments)
    tops = np.where(np.isfinite(arguments), arguments, np.nan_to_num(np.sign(arguments)))
    rows, width = np.hstack([tops, np.isfinite(arguments)]), arguments.shape[1]

    def step(p, state, y):
        given = [y[i] / y[width + i] for i in range(width)]
        return np.stack([1.0 * f(*given) for f in each])[y[-1].astype(int)], state

    model = sp.StepModel({"a": stats.norm()}, np.append(rows[:1], 0)[None], step)
    assert model.compiled
    model = model._inner
    model.set_data(np.array([[*row, i] for i in range(len(each)) for row in rows]), None)
    return by_observation(model, np.zeros((1, 1))).reshape(len(each), -1)


def mismatches(actual, function, arguments, absolute=1e-300):
    """Allows what a change of each argument by a few ulps does to the reference itself."""
    columns = np.transpose(arguments)
    with np.errstate(all="ignore"):
        wanted = 1.0 * function(*columns)
        moved = [
            function(*(columns * (1 + e * np.eye(len(columns))[i, :, None])))
            for i in range(len(columns))
            for e in (-2e-15, 2e-15)
        ]
        sway = np.nan_to_num(np.abs(1.0 * np.array(moved) - wanted), nan=0, posinf=0).max(axis=0)
        sway *= np.abs(wanted) > 2 * sway * (columns == np.round(columns)).all(axis=0)
        close = np.abs(actual - wanted) <= 1e-10 * np.abs(wanted) + sway + absolute
    same = (
        (close & np.isfinite(wanted)) | (actual == wanted) | (np.isnan(actual) & np.isnan(wanted))
    )
    return [(*columns[:, i], actual[i], wanted[i]) for i in np.flatnonzero(~same)]


def has_a_value(name, x, y):
    """Not where rounding has left no phase or remainder, or SciPy itself has no rule."""
    if name in ("sin", "cos", "tan"):
        return not 1e4 < abs(x) < np.inf
    if name == "remainder":
        return not (y and np.isfinite(x) and abs(x) > 1e7 * abs(y))
    if name == "betaln":
        sizes = np.abs([x, y])
        is_pole = any(v <= 0 and v == round(v) for v in (x, y, x + y) if np.isfinite(v))
        return not is_pole and (sizes < 1e100).all() and (min(x, y) > 0 or sizes.max() < 100)
    if name in ("gammainc", "gammaincc"):
        return not (1e8 < x == y < np.inf or 0 < x < 1e-8)
    return name != "stdtr" or not (0 < x < 1e-8 or 1e100 < abs(y) < np.inf)


# These are good to an absolute error, as their logs or their zeros need.
ABSOLUTE = dict.fromkeys(["sin", "cos", "tan", "gammaln", "loggamma", "betaln", "logit"], 1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 2])
def test_ufuncs(count, monkeypatch):
    names = [n for n, f in UFUNCS.items() if f.nin == count and n not in ON_TRUTH]
    arguments = list(itertools.product(VALUES, repeat=count))
    by_function, wrong = kernel_values([UFUNCS[n] for n in names], arguments, monkeypatch), {}
    for name, values in zip(names, by_function, strict=True):
        kept = [has_a_value(name, at[0], at[-1]) for at in arguments]
        bad = mismatches(
            values[kept], UFUNCS[name], np.array(arguments)[kept], ABSOLUTE.get(name, 1e-300)
        )
        wrong |= {name: bad[:6]} if bad else {}
    assert wrong == {}, str(wrong)


def test_constants_and_truth_values(monkeypatch):
    each = [
        *(lambda x, y, k=k: x**k for k in (0, 1, 2, 3, -1, -2, 0.3, 65)),
        *(lambda x, y, k=k: k**x for k in (0.0, 1.0, -1.0, -2.5, 2.0)),
        *(lambda x, y, f=f: f(x, 0.0) for f in (np.maximum, np.minimum, np.fmax, np.fmin)),
        *(lambda x, y, f=f: f(np.nan, x) for f in (np.maximum, np.fmin)),
        lambda x, y: 0 * x,
        lambda x, y: np.sqrt(x) ** 2,
        lambda x, y: np.clip(x, -1, y),
        lambda x, y: np.stack([x, y]).max(axis=0),
        lambda x, y: (x > 0) + (y > 0),
        lambda x, y: (x > 0) * (y > 0) + (x > 1),
        lambda x, y: np.stack([x > 0, y > 0]).sum(axis=0),
        lambda x, y: ~(x > 0) | (y > 0) & (x < 2),
        lambda x, y: ~(x > 0).astype(int),
        lambda x, y: np.where(x > 0, y > 0, y < -1) + (x > 1),
        lambda x, y: np.maximum(x > 0, y > 0) + (x > 1),
    ]
    arguments = list(itertools.product(VALUES, [0.5, -2.0, np.nan]))
    actual = kernel_values(each, arguments, monkeypatch)
    wrong = {
        i: mismatches(v, f, arguments) for i, (v, f) in enumerate(zip(actual, each, strict=True))
    }
    assert {i: bad[:4] for i, bad in wrong.items() if bad} == {}


POINTS = [-1e4, -40, -2, -0.3, 0, 1e-12, 1e-3, 0.5, 1, 2, 2.5, 7, 40, 300, 1e5, 1e20]
SHAPES = [-1, 0, 0.05, 0.5, 1, 2.5, 7, 300]


@pytest.mark.slow
@pytest.mark.parametrize("names", [list(distributions.CONTINUOUS), list(distributions.DISCRETE)])
def test_laws(names, monkeypatch):
    each = {}
    for name in names:
        family, is_discrete = getattr(stats, name), name in distributions.DISCRETE
        has_cdf = not is_discrete and name != "beta"
        methods = ["logpmf" if is_discrete else "logpdf"]
        if has_cdf:
            methods += ["cdf", "sf", "logcdf", "logsf"]
        for method in methods:

            def value(x, a, b, family=family, method=method, is_discrete=is_discrete):
                family = (
                    laws.Family(family) if not isinstance(x, np.ndarray | np.floating) else family
                )
                count = getattr(family, "_family", family).numargs
                scale = [] if is_discrete or count == 2 else [0, b]
                return getattr(family, method)(x, *[a, b][:count], *scale)

            each[name, method] = value
    arguments = np.array(list(itertools.product(POINTS, SHAPES, [-1, 0, 0.3, 1, 2])))
    by_function, wrong = kernel_values(list(each.values()), arguments, monkeypatch), {}
    for (key, function), values in zip(each.items(), by_function, strict=True):
        is_log = key[1].startswith("log")
        bad = mismatches(values, function, arguments, 1e-11 if is_log else 1e-300)
        # Where one of the two has underflowed, the other may go on.
        bad = [
            case
            for case in bad
            if not (is_log and max(case[-2:]) < -700 and min(case[-2:]) == -np.inf == case[-1])
        ]
        wrong |= {key: bad[:5]} if bad else {}
    assert wrong == {}


def test_a_negative_base_has_quadratures_log_ml():
    rng, y, last = np.random.default_rng(3), np.zeros(80), 0
    gap = rng.integers(1, 4, 80).astype(float)
    for t in range(80):
        last = y[t] = (-0.6) ** gap[t] * last + rng.normal()
    prior, grid = stats.beta(4, 1.5, -1, 2), np.linspace(-1, 1, 4001)[1:-1]
    logs = stats.norm.logpdf(y, grid[:, None] ** gap * np.append(0, y[:-1])).sum(axis=1)

    def step(p, last, y, x):
        return stats.norm(p["rho"] ** x[0] * last, 1), y

    model = sp.StepModel({"rho": prior}, y, step, 0.0, exog=gap[:, None])
    assert model.compiled
    truth = special.logsumexp(logs + prior.logpdf(grid)) + np.log(2 / 4000)
    assert_estimates(sp.sample(model, seed=1).log_ml, truth, 1e-6)


def test_one_draw_at_one_late_row_is_enough_to_set_a_kernel_aside(monkeypatch):
    monkeypatch.setitem(functions.UFUNCS, "hypot", lambda a, b: a + b)
    y = np.append(np.zeros(2500), 1.0)

    def step(p, state, y):
        return np.where(p["a"] > 1.2, -np.hypot(abs(p["a"]), y), 0), state

    with pytest.warns(UserWarning, match="NumPy's value at observation 2,501"):
        assert not sp.StepModel({"a": stats.norm()}, y, step).compiled


@pytest.mark.parametrize("compiler", [None, "no-such-compiler"])
@pytest.mark.parametrize("first", [0.0, 1.3])
def test_censoring_mixes_laws_and_log_densities(compiler, first, monkeypatch, recwarn):
    if compiler:
        monkeypatch.setenv("CXX", compiler)
    y = np.append(np.full(20, first), np.random.default_rng(1).normal(0.5, 1, 20).clip(0))

    def step(p, state, y):
        law = stats.norm(p["mu"], 1)
        return (law.logcdf(0.0) if y <= 0 else law), state

    model, grid = sp.StepModel({"mu": stats.norm()}, y, step), np.linspace(-5, 5, 2001)[:, None]
    assert model.compiled == (not compiler)
    logs = np.where(y > 0, stats.norm.logpdf(y, grid), stats.norm.logcdf(-grid)).sum(axis=1)
    fit = sp.sample(model, seed=1, groups=8, particles=256)
    truth = special.logsumexp(logs + stats.norm.logpdf(grid[:, 0])) + np.log(0.005)
    assert_estimates(fit.log_ml, truth, 1e-6)
    with pytest.raises(sp.InputError, match="for every row"):
        fit.forecast()


def test_a_compiler_without_cpp20_falls_back(tmp_path, monkeypatch):
    old = tmp_path / "old++"
    old.write_text(
        '#!/bin/sh\ncase "$1" in --version) echo old 7;; *) exec g++ "$@" -std=c++14;; esac\n'
    )
    old.chmod(0o755)
    monkeypatch.setenv("CXX", str(old))
    with pytest.warns(UserWarning, match=r"runs on NumPy.*C\+\+20"):
        model = sp.StepModel({"a": stats.norm()}, [1.0], lambda p, s, y: (stats.norm(p["a"]), s))
    assert model.log_likelihood({"a": 0}) == pytest.approx(stats.norm.logpdf(1))
