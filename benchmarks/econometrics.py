"""The time-series models against arch and statsmodels. The parts: likelihoods, optima, backtest."""

import argparse
import time
import warnings

import harness

harness.pin_to_one_core()

import arch  # noqa: E402
import numpy as np  # noqa: E402
import pandas as pd  # noqa: E402
import seqpost as sp  # noqa: E402
import statsmodels.api as sm  # noqa: E402

Y = 100 * sp.datasets.sp500()[:2000].to_numpy()
VOLATILITY = {
    "garch:t": ({"errors": "t"}, {"dist": "t"}),
    "gjr:skew_t": ({"errors": "skew_t", "asymmetric": True}, {"o": 1, "dist": "skewt"}),
    "aparch": ({"variance": "aparch"}, {"vol": "APARCH", "o": 1}),
    "nelson:ged": (
        {"errors": "ged", "variance": "egarch"},
        {"vol": "EGARCH", "o": 1, "dist": "ged"},
    ),
}
DIFFUSE = {"use_exact_diffuse": True}
HIDDEN = {
    "markov": (
        sp.MarkovSwitching,
        lambda y: sm.tsa.MarkovRegression(y, 2, switching_variance=True),
    ),
    "markov:mean,ar=2": (
        lambda y: sp.MarkovSwitching(y, 2, 2, "mean"),
        lambda y: sm.tsa.MarkovAutoregression(y, 2, 2, switching_ar=False),
    ),
    "uc": (sp.UnobservedComponents, lambda y: sm.tsa.UnobservedComponents(y, "llevel", **DIFFUSE)),
    "uc:trend,seasonal=4": (
        lambda y: sp.UnobservedComponents(y, True, True, 4),
        lambda y: sm.tsa.UnobservedComponents(y, "lltrend", seasonal=4, **DIFFUSE),
    ),
}


def pair(name, y):
    if name in HIDDEN:
        return [make(y) for make in HIDDEN[name]]
    ours, theirs = VOLATILITY[name]
    return sp.GARCH(y, initial_variance="backcast", **ours), arch.arch_model(
        y, rescale=False, **theirs
    )


def one_evaluation(peer):
    """What the peer's own optimiser calls."""
    if hasattr(peer, "loglike"):
        start = peer.start_params
        return lambda: peer.loglike(start)
    values, residuals = peer.fit(disp="off").params.to_numpy(), Y - Y.mean()
    fixed = peer.volatility.backcast(residuals), peer.volatility.variance_bounds(residuals)
    return lambda: peer._loglikelihood(values, np.empty(len(Y)), *fixed)


def likelihoods():
    rows = []
    for name in [*VOLATILITY, *HIDDEN]:
        model, peer = pair(name, Y.cumsum() if name.startswith("uc") else Y)
        best = sp.optimize(model, "posterior", seed=1).parameters
        at, once = {n: np.full(4096, best[n]) for n in model.parameter_names}, one_evaluation(peer)
        entrants = {
            "ours": lambda model=model, at=at: model.log_likelihood(at, threads=1),
            "double": lambda model=model, at=at: model.log_likelihood(
                at, threads=1, precision="double"
            ),
            "theirs": lambda once=once: [once() for _ in range(32)],
        }
        ours, double, theirs = (
            np.divide([*harness.race(entrants, 5).values()], [4096, 4096, 32]) * 1e6
        )
        rows.append(
            [name, f"{ours:.1f}", f"{theirs:.0f}", f"{theirs / ours:.1f}", f"{theirs / double:.1f}"]
        )
    harness.print_table(["model", "seqpost, µs", "peer, µs", "ratio", "in double"], rows)


def gap(name, y):
    """Our maximum less the peer's, and the seconds of each."""
    (model, peer), started = pair(name, y), time.perf_counter()
    ours, middle = sp.optimize(model, seed=1).value, time.perf_counter()
    peer_fit = peer.fit(disp=False)
    # statsmodels counts the diffuse start, which no parameter moves.
    theirs = peer_fit.llf_obs[-model.size :].sum() if name in HIDDEN else peer_fit.loglikelihood
    return [ours - float(theirs), middle - started, time.perf_counter() - middle]


def optima():
    stocks = 100 * np.log(pd.read_csv(OPTIONS.prices, index_col=0)).diff()
    macro = sm.datasets.macrodata.load_pandas().data
    levels = 100 * np.log(
        macro[["realgdp", "realcons", "realinv", "realgovt", "realdpi", "cpi", "m1"]]
    )
    levels, rows = levels.join(macro[["tbilrate", "unemp"]]), []
    for k, name in enumerate([*VOLATILITY, *HIDDEN]):
        if name in VOLATILITY:
            series = {c: stocks[c][1 + 1500 * k + 60 * j :][:1000] for j, c in enumerate(stocks)}
        else:
            series = dict((levels if name.startswith("uc") else levels.diff()[1:]).items())
        gaps, ours, theirs = np.transpose(
            [
                harness.remembered(
                    f"optima/{name}-{c}", lambda name=name, y=y: gap(name, y.to_numpy())
                )
                for c, y in series.items()
            ]
        )
        counts = [len(gaps), (gaps < -0.01).sum(), (gaps > 0.01).sum()]
        figures = gaps.min(), gaps.max(), ours.mean(), theirs.mean()
        rows.append([name, *counts, *(f"{x:.2f}" for x in figures)])
    header = ["model", "series", "below", "above", "least gap", "greatest", "seconds", "the peer's"]
    harness.print_table(header, rows)


def backtest():
    started = time.perf_counter()
    fit = sp.sample(sp.GARCH(Y, "t", asymmetric=True), seed=1, burn_in=500)
    ours, middle = fit.backtest(0.01)["value_at_risk"].to_numpy(), time.perf_counter()
    values, theirs = None, []
    for t in range(500, len(Y)):
        peer_fit = arch.arch_model(Y[:t], o=1, dist="t").fit(disp="off", starting_values=values)
        values, sd = peer_fit.params.to_numpy(), peer_fit.forecast().variance.iloc[-1, 0] ** 0.5
        theirs.append(-values[0] - sd * peer_fit.model.distribution.ppf(0.01, values[-1:]))
    times = {"seqpost": middle - started, "arch, refitted daily": time.perf_counter() - middle}
    rows = [
        [name, f"{seconds:.1f}", (Y[500:] < -np.array(risk)).sum()]
        for (name, seconds), risk in zip(times.items(), (ours, theirs), strict=True)
    ]
    harness.print_table(["1,500 dates", "seconds", "exceedances, of 15 expected"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (likelihoods, optima, backtest)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--prices", default="sp500_dataset.csv.gz", help="as for calibration.py")
    OPTIONS = parser.parse_args()
    warnings.simplefilter("ignore")
    print(harness.hardware())
    for part in OPTIONS.parts:
        parts[part]()
