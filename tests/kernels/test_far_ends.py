"""Every built-in likelihood is right or minus infinity at the far ends of the line.

The search for modes goes there, and would take any rounding error that is too high for a peak.
"""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path

import mpmath as mp
import numpy as np
import pandas as pd
import precisely as exactly
import pytest
import seqpost as sp
from precisely import exact
from scipy import special, stats

RNG = np.random.default_rng(0)
SIZE = 9
DATA = pd.DataFrame(
    {
        "y": RNG.normal(size=SIZE),
        "x": [0.3, -1.2, 0.7, 1.9, -0.4, 0.6, 0.6, 0.6, -1.1],
        # The second group has a constant x, and the third a single row.
        "g": list("aaaaabbbc"),
        "yes": [0, 1, 1, 0, 1, 1, 1, 1, 0],
        "k": [0, 3, 1, 2, 0, 3, 3, 3, 1],
        "time": RNG.exponential(size=SIZE),
        "trials": 3,
    }
).assign(seen=lambda data: data["y"].clip(-0.5, 0.6))
Y, X = exact(DATA["y"]), exact(DATA["x"])
SEVERAL = pd.DataFrame(RNG.normal(size=(30, 3)), columns=list("abc"))
ENDS = [20, 50, 300, 700]


@dataclasses.dataclass
class Case:
    """`truth` takes the parameters by name. `digits` says how many it needs for each that they span.

    A tolerance is a share of the sum of the log densities' sizes. A filter keeps only a few digits
    just before it gives up. Where `truth` is only a ceiling, the value `may_be_low`.
    """

    make: Callable
    truth: Callable
    digits: int = 0
    tolerance: float = 1e-7
    may_be_low: bool = False
    compiles: bool = False


def regression(kind, outcome, density, terms="", digits=0, **options):
    def truth(p):
        for row in DATA.itertuples():
            slope = p["x"] + p.get(f"(x|g)[{row.g}]", 0)
            index = p.get("Intercept", 0) + p.get(f"(Intercept|g)[{row.g}]", 0) + slope * row.x
            yield density(row, index, p)

    def make():
        return kind.from_formula(f"{outcome} ~ x{terms}", DATA, **options)

    return Case(make, truth, digits, compiles=bool(terms))


def linear(row, index, p):
    if "nu" not in p:
        return exactly.normal(row.y - index, p["sigma2"])
    return exactly.student((row.y - index) ** 2 / p["sigma2"], p["nu"]) - mp.log(p["sigma2"]) / 2


def tobit(row, index, p):
    z = (row.seen - index) / p["sigma"]
    if row.seen == row.y:
        return exactly.normal(z) - mp.log(p["sigma"])
    return exactly.log_normal_cdf(z if row.seen < 0 else -z)


def multinomial():
    def truth(p):
        coefficients = np.reshape(list(p.values()), (3, 2))
        for k, x in zip(DATA["k"], X, strict=True):
            indices = [0, *coefficients @ [1, x]]
            yield -mp.log(sum(mp.exp(index - indices[k]) for index in indices))

    return Case(lambda: sp.Logit.from_formula("k ~ x", DATA), truth)


def normal_groups(terms, **options):
    def truth(p):
        sds, r = np.array([p["sd(Intercept|g)"], p["sd(x|g)"]]), p.get("cor(Intercept,x|g)", 0)
        effects = np.outer(sds, sds) * np.array([[1, r], [r, 1]])
        for rows in DATA.groupby("g").indices.values():
            z = np.column_stack([np.ones(len(rows)), X[rows]])
            covariance = z @ effects @ z.T + np.eye(len(rows)) * p["sigma2"]
            yield exactly.joint(Y[rows] - z @ [p["Intercept"], p["x"]], covariance)

    def make():
        return sp.LinearRegression.from_formula(f"y ~ x + {terms}", DATA, **options)

    return Case(make, truth, 5, 1e-4, compiles=True)


def by_trapezoids(density):
    """The integral over one effect, on points that crowd about zero and about the peak."""

    def truth(p):
        sd, intercept, slope = (np.longdouble(p[n]) for n in ("sd(Intercept|g)", "Intercept", "x"))
        steps = np.exp(np.arange(np.log(min(sd, 1)) - 9, np.log(10 * sd + 3000), 0.03))
        steps = np.concatenate([-steps, [0], steps])
        for _, group in DATA.groupby("g"):
            fixed, u = intercept + slope * group["x"].to_numpy(), steps

            def heights(u, group=group, fixed=fixed):
                return density(group, fixed + u[:, None]).sum(axis=1) - (u / sd) ** 2 / 2

            for _ in range(3):
                u = np.union1d(steps, steps + u[heights(u).argmax()])
            logs = heights(u)
            area = np.exp(logs - logs.max()) @ np.gradient(u) / sd / np.sqrt(2 * np.pi)
            yield mp.mpf(float(logs.max() + np.log(area)))

    return truth


def saturated_poisson(p):
    """No integral over the effects can be higher."""
    return exact(stats.poisson.logpmf(DATA["k"], DATA["k"]))


def likeliest_volatilities(p):
    """No integral over the volatility can be higher, for normal errors."""
    return [exactly.normal(e, e**2) for e in Y - p.get("mean", 0)]


def local_level(p):
    noise, step = p["sigma_irregular"] ** 2, p["sigma_level"] ** 2
    return [*exactly.kalman(Y[:, None], [[1]], [[[1]]] * SIZE, step, [noise], [[exactly.huge()]])][
        1:
    ]


def trend_and_cycle(p):
    rho, shocks = p["ar_1"], [p[f"sigma_{name}"] ** 2 for name in ("level", "trend", "ar")]
    start = np.diag([exactly.huge(), exactly.huge(), shocks[2] / (1 - rho**2)])
    transition, noise = [[1, 1, 0], [0, 1, 0], [0, 0, rho]], [p["sigma_irregular"] ** 2]
    found = exactly.kalman(
        Y[:, None], transition, [[[1, 0, 1]]] * SIZE, np.diag(shocks), noise, start
    )
    return [*found][2:]


@functools.cache
def varying_model():
    return sp.TimeVaryingRegression(DATA["y"], DATA[["x"]])


def varying(p):
    means, sds, _ = exact(np.reshape(varying_model()._inner.constants, (2, 3)).T)
    steps, designs = np.diag([p["sigma[Intercept]"], p["sigma[x]"]]) ** 2, [[[1, x]] for x in X]
    noise = [p["sigma"] ** 2]
    return exactly.kalman(Y[:, None], np.eye(2), designs, steps, noise, np.diag(sds**2), means)


def diffuse_regressor():
    people = 5e6 + 2e4 * DATA[["x"]]

    def system(p, x):
        return {
            "transition": np.eye(2),
            "state_cov": [[p["q"], 0], [0, 0]],
            "design": [1, x[0]],
            "obs_cov": p["h"],
        }

    def truth(p):
        designs, start = [[[1, x]] for x in exact(people["x"])], np.eye(2) * exactly.huge()
        steps = np.diag([p["q"], 0])
        first, *rest = exactly.kalman(Y[:, None], np.eye(2), designs, steps, [p["h"]], start)
        return [first + rest[0] + exactly.log(exactly.huge()), *rest[1:]]

    prior = dict.fromkeys("qh", stats.expon())
    return Case(
        lambda: sp.StateSpace(prior, DATA["y"], system, "diffuse", exog=people),
        truth,
        digits=10,
        tolerance=3e-3,
        compiles=True,
    )


def factor_with_lags():
    """Two series load on an autoregression and its fifth lag, which suits Chandrasekhar's."""
    y, design, first = SEVERAL.to_numpy()[:7, :2], np.eye(6)[[0, 0]], np.diag([1, 0, 0, 0, 0, 0])
    design[1, 5], lags = 0.5, np.abs(np.subtract.outer(range(6), range(6)))

    def system(p):
        return {
            "transition": np.eye(6, k=-1) + first * p["rho"][:, None, None],
            "state_cov": first * p["q"][:, None, None],
            "design": design,
            "obs_cov": [[p["h"], 0], [0, p["k"]]],
        }

    def make():
        prior = {"rho": stats.uniform(-1, 2)} | dict.fromkeys("qhk", stats.expon())
        model = sp.StateSpace(prior, y, system)
        assert model._inner.entry == "changes"
        return model

    def truth(p):
        start = np.power(p["rho"], lags.astype(object)) * (p["q"] / (1 - p["rho"] ** 2))
        transition, noise = np.eye(6, k=-1) + first * p["rho"], [p["h"], p["k"]]
        return exactly.kalman(exact(y), transition, [design] * 7, first * p["q"], noise, start)

    return Case(make, truth, 3, 3e-3, compiles=True)


@functools.cache
def var_model():
    return sp.VAR(SEVERAL[["a", "b"]].cumsum(), 1)


def var(p):
    psi = exact(var_model()._inner.options["psi"])
    return exactly.var(exact(SEVERAL[["a", "b"]].cumsum()), psi, p)


TRACED = list(exactly.traced_laws(1, 1, 1, 1, 1))
FEW_DIGITS = ("tail of t", "tail of gamma", "multivariate normal")


def traced(name):
    """One source holds all the laws, and a row says which is meant."""
    rows = np.column_stack([DATA["time"], DATA["k"], np.full(SIZE, TRACED.index(name))])

    def step(p, state, y):
        t, k, a, b = y[0], y[1], p["a"], p["b"]
        near_singular = np.stack([a, p["chance"], p["chance"], 1 / a], -1).reshape(-1, 2, 2)
        found = [
            stats.t(a, 0, b).logpdf(t),
            stats.gamma(a, 0, b).logpdf(t),
            stats.invgamma(a, 0, b).logpdf(t),
            stats.weibull_min(a, 0, b).logpdf(t),
            stats.lognorm(a, 0, b).logpdf(t),
            stats.beta(a, b).logpdf(t / (1 + t)),
            stats.poisson(a * b).logpmf(k),
            stats.nbinom(a, p["chance"]).logpmf(k),
            stats.binom(3, p["chance"]).logpmf(k),
            stats.norm(a, b).logpdf(t),
            stats.cauchy(a, b).logpdf(t),
            stats.laplace(a, b).logpdf(t),
            stats.logistic(a, b).logpdf(t),
            stats.gumbel_r(a, b).logpdf(t),
            stats.t(a).logsf(3 * t),
            stats.gamma(a / (1 + a)).logsf(t),
            sp.MultivariateNormal(0, near_singular).logpdf(y[:2]),
            sp.MultivariateT(0, np.eye(2) * b[:, None, None], a).logpdf(y[:2]),
        ]
        return np.stack(found)[y[2].astype(int)], state

    def make():
        prior = dict.fromkeys("ab", stats.lognorm(0.5)) | {"chance": stats.uniform()}
        model = sp.StepModel(prior, rows, step)
        assert model.compiled
        return model

    def truth(p):
        return [exactly.traced_laws(t, k, **p)[name]() for t, k, _ in exact(rows)]

    return Case(make, truth, tolerance=1e-2 if name in FEW_DIGITS else 1e-7, compiles=True)


def garch(errors, truth=exactly.garch, compiles=False, **options):
    start = [mp.mpf(options["initial_variance"])] if "initial_variance" in options else []
    return Case(
        lambda: sp.GARCH(DATA["y"], errors, **options),
        lambda p: truth(Y, p, *start),
        tolerance=1e-3 if start else 1e-7,
        compiles=compiles,
    )


LINKS = {"logit": exactly.log_logistic, "probit": exactly.log_normal_cdf}


def choice(link, trials=1):
    outcome = "yes" if trials == 1 else "k"
    return lambda row, index, p: exactly.binomial(getattr(row, outcome), trials, LINKS[link], index)


def ordered(link):
    return lambda row, index, p: exactly.ordered(row.k, index, [*p.values()][-3:], LINKS[link])


def survival(law):
    def density(row, index, p):
        return exactly.survival(law, row.time, row.yes, index, p.get("sigma", 1))

    return regression(sp.Survival, "time", density, event="yes", law=law)


def negative_binomial(row, index, p):
    return exactly.negative_binomial(row.k, index, p["alpha"])


SAMPLED = {"terms": " + (1 + x | g)", "effects": "sampled"}
# A name begins with its file in models/, if it has one.
CASES = {
    "linear normal": regression(sp.LinearRegression, "y", linear),
    "linear t": regression(sp.LinearRegression, "y", linear, errors="t"),
    "logit": regression(sp.Logit, "yes", choice("logit")),
    "logit multinomial": multinomial(),
    "probit": regression(sp.Probit, "yes", choice("probit")),
    "binomial logit": regression(sp.Logit, "k", choice("logit", 3), trials="trials"),
    "binomial probit": regression(sp.Probit, "k", choice("probit", 3), trials="trials"),
    "counts poisson": regression(
        sp.PoissonRegression, "k", lambda r, i, p: exactly.poisson(r.k, i)
    ),
    "counts negative": regression(sp.NegativeBinomialRegression, "k", negative_binomial),
    "ordered logit": regression(sp.OrderedLogit, "k", ordered("logit"), digits=1),
    "ordered probit": regression(sp.OrderedProbit, "k", ordered("probit"), digits=1),
    "tobit": regression(sp.Tobit, "seen", tobit, lower=-0.5, upper=0.6),
    **{
        f"survival {law}": survival(law)
        for law in ("weibull", "lognormal", "loglogistic", "exponential")
    },
    "binomial sampled": regression(sp.Logit, "k", choice("logit", 3), trials="trials", **SAMPLED),
    "counts sampled": regression(sp.NegativeBinomialRegression, "k", negative_binomial, **SAMPLED),
    "linear groups": normal_groups("(1 + x | g)"),
    "linear uncorrelated groups": normal_groups("(1 + x || g)"),
    "logit groups": Case(
        lambda: sp.Logit.from_formula("yes ~ x + (1 | g)", DATA),
        by_trapezoids(lambda rows, i: special.log_expit((2 * rows["yes"].to_numpy() - 1) * i)),
        tolerance=0.01,
        compiles=True,
    ),
    "counts groups": Case(
        lambda: sp.PoissonRegression.from_formula("k ~ x + (1 + x | g)", DATA),
        saturated_poisson,
        may_be_low=True,
        compiles=True,
    ),
    "garch normal": garch("normal"),
    "garch gjr t": garch("t", asymmetric=True),
    "volatility skewed": garch("skew_t", asymmetric=True),
    "volatility from a given start": garch("skew_t", asymmetric=True, initial_variance=0.7),
    "volatility aparch": garch(
        "ged", exactly.aparch, True, variance="aparch", initial_variance=0.7
    ),
    "volatility nelson": garch(
        "normal", exactly.nelson, True, variance="egarch", initial_variance=0.7
    ),
    "egarch": Case(lambda: sp.EGARCH(DATA["y"] / 100, 1, 2), lambda p: exactly.egarch(Y / 100, p)),
    "switching": Case(lambda: sp.MarkovSwitching(DATA["y"]), lambda p: exactly.switching(Y, p)),
    "stochastic": Case(
        lambda: sp.StochasticVolatility(DATA["y"]), likeliest_volatilities, may_be_low=True
    ),
    "stochastic t": Case(
        lambda: sp.StochasticVolatility(DATA["y"], "t", leverage=True),
        likeliest_volatilities,
        may_be_low=True,
        compiles=True,
    ),
    "dcc": Case(
        lambda: sp.DCC(SEVERAL, initial_variance=1.0),
        lambda p: exactly.dcc(exact(SEVERAL), p, "abc", 1),
        digits=1,
        tolerance=1e-3,
        compiles=True,
    ),
    "var": Case(var_model, var, 5, 1e-3, compiles=True),
    "components level": Case(lambda: sp.UnobservedComponents(DATA["y"]), local_level, 10, 3e-3),
    "components trend and cycle": Case(
        lambda: sp.UnobservedComponents(DATA["y"], trend=True, ar=1),
        trend_and_cycle,
        digits=10,
        tolerance=3e-3,
        compiles=True,
    ),
    "varying": Case(varying_model, varying, 5, 3e-3, compiles=True),
    "diffuse regressor": diffuse_regressor(),
    "chandrasekhar": factor_with_lags(),
    **{f"traced {name}": traced(name) for name in TRACED},
}


def far_points(prior, count):
    """Draws from the prior. The first is their median, and the others have coordinates sent out.

    Half of those go to the very ends, and half to anywhere on the way.
    """
    rng = np.random.default_rng(1)
    theta = prior.draw(count, rng)
    ends = rng.choice(ENDS, theta.shape) * rng.uniform(0.97, 1, theta.shape)
    ends[:, ::2] = np.exp(rng.uniform(np.log(5), np.log(120), theta.shape))[:, ::2]
    is_far = rng.random(theta.shape) < rng.uniform(1 / len(theta), 0.8, count)
    is_far[:, 0], theta[:, 0] = False, np.median(theta, axis=1)
    return np.where(is_far, ends * rng.choice([-1, 1], theta.shape), theta)


def true_value(case, p):
    """The log likelihood and the size of its terms, or NaN where a parameter is on a boundary."""
    sizes = np.abs([value for value in p.values() if value])
    if not np.isfinite(sizes).all():
        return np.nan, np.nan
    with mp.workdps(100 + int(case.digits * np.abs(np.log10(sizes)).max())):
        try:
            terms = list(case.truth({name: mp.mpf(value) for name, value in p.items()}))
        except ZeroDivisionError:
            return np.nan, np.nan
        return float(sum(terms)), float(sum(abs(term) + 1 for term in terms))


def faults(case, count, device="cpu"):
    model = case.make()
    inner = model._inner
    theta = far_points(inner.prior, count)
    with np.errstate(all="ignore"):
        natural = inner.natural(theta)
        natural |= inner.reported(natural) if "g)" in "".join(natural) else {}
    points = [{name: float(values[i]) for name, values in natural.items()} for i in range(count)]

    @functools.cache
    def truth(i, real):
        with np.errstate(over="ignore"):
            return true_value(case, {name: float(real(v)) for name, v in points[i].items()})

    def agrees(found, value, size, tolerance):
        error = found - value if case.may_be_low else abs(found - value)
        return error <= tolerance * min(size, 1e308)

    for precision in {inner.resolve_precision(asked) for asked in ("double", "mixed")}:
        found = model.log_likelihood(theta.T, precision=precision, device=device, threads=1)
        assert np.isfinite(found[0]) and np.isfinite(found).mean() > 0.1
        tolerance = max(case.tolerance, 3e-3 if precision == "mixed" else 0)
        # Mixed precision may be right for the parameters as it rounds them.
        reals = [np.float64, np.float32] if precision == "mixed" else [np.float64]
        for i in np.flatnonzero(found > -np.inf):
            if not any(agrees(found[i], *truth(i, real), tolerance) for real in reals):
                yield f"{precision}: {found[i]:.7g}, not {truth(i, float)[0]:.7g}, at {theta[:, i].round(1)}"


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * c.compiles) for n, c in CASES.items()]
)
def test_a_likelihood_is_right_or_minus_infinity(name):
    assert list(faults(CASES[name], 128)) == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["ordered probit", "counts negative", "garch gjr t", "egarch", "components level"]
)
def test_and_so_it_is_on_cuda(gpu, name):
    """A GPU keeps subnormal numbers, and its max and min treat NaN in another way."""
    assert list(faults(CASES[name], 64, gpu)) == []


def test_no_model_is_left_out():
    files = {path.stem for path in (Path(__file__).parents[2] / "models").glob("*.cu")}
    assert files and files <= {name.split()[0] for name in CASES}
