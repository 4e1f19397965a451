"""A fit as one self-contained HTML page."""

import base64
import functools
import io
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from seqpost._families.dsge.likelihood import Economy
from seqpost._families.regression.likelihood import Regression
from seqpost._families.regression.predictions import marginal_effects
from seqpost._families.var.model import Autoregression
from seqpost._ground.errors import InputError
from seqpost._ground.files import replacing, require_writable
from seqpost._ground.text import printable
from seqpost._ground.types import Floats, PathLike
from seqpost._model.compiled import Compiled
from seqpost._sampler.run.inner_fit import InnerFit
from seqpost._version import __version__

from .. import forecast as forecasts
from .. import tables
from ..backtest import backtests, risk_tests
from ..checks import checks_of, warm_up
from ..portfolio import Portfolio
from . import summary
from .paths import backtest_figure
from .plots import FitPlots
from .priors import described

# With six checks, this keeps false alarms to about one report in twenty.
_SIGNIFICANT = 0.01
_MOST_EFFECTS, _MOST_RESPONSES = 60, 8


@functools.cache
def _templates() -> Any:
    import jinja2

    loader = jinja2.FileSystemLoader(Path(__file__).parent / "templates")
    return jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)


def _basics(fit: InnerFit) -> dict[str, Any]:
    return {
        "title": summary.title(fit),
        "run": summary.run_lines(fit),
        "notes": summary.notes(fit),
        "left_out": summary.left_out(fit),
        "warnings": fit.results.warnings,
        "estimates": summary.estimates(fit),
        "moments": {
            fit.label(c): summary.formatted(tables.shown(fit, tables.moments(fit, c)))
            for c in fit.report_counts[::-1]
        },
    }


def summary_html(fit: InnerFit) -> str:
    return str(_templates().get_template("summary.html").render(_basics(fit)))


def _if_possible(make: Callable[[], Any]) -> Any:
    """Not every model has a PIT, a volatility or a forecast."""
    try:
        return make()
    except InputError:
        return None


def _picture(draw: Callable[[], Any]) -> str | None:
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        if (figure := _if_possible(draw)) is None:
            return None
        figure.savefig(image, format="png", dpi=160, metadata={"Software": None})
    return base64.b64encode(image.getvalue()).decode()


def _verdict(fit: InnerFit, checks: pd.DataFrame | None) -> list[tuple[bool, str]]:
    """Whether each finding is good, and the finding."""
    if count := len(fit.results.warnings):
        numerics = f"Read the warning{'s' * (count > 1)} below before you use these numbers."
    else:
        numerics = f"The simulation raised no warnings. Log ML is {fit.results.estimates.log_ml}."
    findings = [(not fit.results.warnings, numerics)]
    if checks is not None:
        failed = checks.index[checks["p_value"] < _SIGNIFICANT]
        fits = (
            f"The model passes all {len(checks)} checks of its one-step forecasts at the 1% level."
        )
        misses = f"The model's one-step forecasts fail these checks at the 1% level: {', '.join(failed)}."
        findings.append((failed.empty, fits if failed.empty else misses))
    return findings


def _is_small(fit: InnerFit) -> bool:
    return len(fit.job("the report").model.outcome_names()) <= _MOST_RESPONSES


def _has_no_cdf(fit: InnerFit) -> bool:
    return isinstance(fit.model, Compiled) and not fit.model.description().has_cdf


def _facts(fit: InnerFit) -> dict[str, str]:
    model, size = fit.model, fit.results.size
    options = model.options if isinstance(model, Compiled) else {}
    origin, observed = options.get("origin", {}), None if model is None else model.observed()
    units = "those of the data"
    if "kind" in origin and origin["kind"] != "level":
        units = "log returns, as fractions (0.01 is 1%)"
    elif forecasts.is_return(model) and observed is not None:
        units += ", which look like " + (
            "percentages" if np.nanmedian(abs(observed)) > 0.15 else "fractions (0.01 is 1%)"
        )
    facts = {
        "File": origin.get("file"),
        "Column": origin.get("column"),
        "Dates": fit.dates is not None and f"{fit.label(1)} to {fit.label(size)}",
        "Observations": f"{size:,}",
        "Units": not forecasts.has_classes(model) and units,
        "Reading": " ".join(
            note
            for note in origin.get("notes", [])
            if note not in fit.results.warnings and "Used column" not in note
        ),
        "Model": fit.results.design.model.name,
        "Formula": options.get("recipe", {}).get("text"),
    }
    return {name: printable(fact) for name, fact in facts.items() if fact}


def _intervals(draws: dict[str, Floats]) -> pd.Series:
    ends = {name: np.nanquantile(values, [0.025, 0.975]) for name, values in draws.items()}
    return pd.Series({name: f"{low:.4g} to {high:.4g}" for name, (low, high) in ends.items()})


def _posterior(fit: InnerFit) -> pd.DataFrame:
    table = tables.moments(fit, None)[["mean", "nse", "sd"]].loc[list(tables.shown_names(fit))]
    table["95% interval"] = _intervals(dict(tables.draws(fit)[table.index].items()))
    if fit.model:
        table["prior's 95% interval"] = _intervals(tables.prior_values(fit, 20_000)).reindex(
            table.index, fill_value="-"
        )
    return _aligned(summary.formatted(tables.shown(fit, table)))


def _aligned(table: pd.DataFrame) -> pd.DataFrame:
    """Pads each column of numbers with blank digits, so that its decimal points line up."""

    def padded(cells: pd.Series) -> pd.Series:
        if not cells.str.fullmatch(r"-?[\d.]*(e[+-]\d+)?").all():
            return cells
        decimals = cells.str.partition(".")[2].str.len()
        point = cells.map(lambda cell: "" if "." in cell or not decimals.max() else "\u2008")
        return cells + point + decimals.map(lambda count: "\u2007" * (decimals.max() - count))

    return table.apply(padded) if len(table) else table


def _of_a_regression(
    fit: InnerFit, plots: FitPlots, drawings: dict[str, Callable[[], Any]]
) -> dict[str, Any]:
    if not isinstance(model := fit.model, Regression):
        return {}
    drawings["check"] = plots.predictive_check
    factors = (
        list(dict.fromkeys(block.factor for block in model.layout.blocks)) if model.layout else []
    )
    drawings |= {
        f"groups{i}": functools.partial(plots.group_effects, name) for i, name in enumerate(factors)
    }
    is_quick = len(model.options["columns"]) <= _MOST_EFFECTS
    effects = _if_possible(lambda: marginal_effects(fit, None, 0.95)) if is_quick else None
    if effects is None or effects.empty:
        return {"factors": factors}
    effects.index = [" on ".join(map(str, np.atleast_1d(label))) for label in effects.index]
    what = "each outcome's probability" if "outcomes" in model.options else f"the {model.centre}"
    what = "the chance of success" if model.law.startswith("binomial") else what
    what = (
        f"the probability of {model.options['outcomes'][1]}"
        if len(model.options.get("outcomes", ())) == 2
        else what
    )
    return {
        "factors": factors,
        "effects": _aligned(summary.formatted(effects.drop(columns="groups", errors="ignore"))),
        "effects_on": what,
        "effects_over": "trials" if model.law.startswith("binomial") else "rows",
    }


def _risk(fit: InnerFit) -> tuple[pd.DataFrame, dict[str, pd.DataFrame], Callable[[], Any]]:
    """The value at risk from here on, and its past record."""
    from matplotlib.figure import Figure

    model = fit.job("the report").model
    count = len(model.outcome_names())
    weights = np.full(count, 1 / count) if count > 1 else None
    held = None if weights is None else Portfolio.of(model, weights, None)
    ahead = forecasts.forecast(
        fit,
        forecasts.Request(
            10, quantiles=(), cumulative=True, paths=max(8 // count, 1), weights=weights
        ),
    )
    ahead = summary.with_errors(ahead.loc[[1, 10]])
    ahead = ahead.T.add_suffix(" ahead") if held else ahead
    horizons = [
        h
        for h in (1, 10)
        if fit.results.size - warm_up(fit) >= 50 * h and not fit.results.design.by_flow
    ]
    found = (
        _if_possible(lambda: backtests(fit, 0.01, horizons, 4096, "auto", held)) if horizons else []
    )
    tests = {
        f"{h} step{'s' * (h > 1)}": summary.formatted(risk_tests(table, 0.01, h))
        for h, table in zip(horizons, found or [], strict=False)
    }
    return ahead, tests, lambda: backtest_figure(found[0], 0.01, 1, Figure) if found else None


def write_report(fit: InnerFit, path: PathLike) -> None:
    from matplotlib.figure import Figure

    require_writable(path)
    plots, skipped = FitPlots(fit, Figure), warm_up(fit)
    # A large model's, a VAR's or a DSGE model's record takes far longer than its fit, so it is
    # made only on request.
    has_shocks = isinstance(fit.model, Autoregression | Economy)
    has_record = not (fit.results.design.by_flow or has_shocks or _has_no_cdf(fit))
    checks = _if_possible(lambda: checks_of(fit, skipped)) if has_record else None
    drawings: dict[str, Callable[[], Any]] = {
        "states": plots.states,
        "pit": lambda: plots.pit(skipped) if has_record else None,
        "marginals": lambda: plots.marginals(prior=fit.model is not None),
        "pairs": plots.pairs,
        "sampler": plots,
    }
    forecast, risk, tests = None, None, None
    if has_shocks:
        drawings |= (
            {"history": plots.historical_decomposition} if isinstance(fit.model, Economy) else {}
        )
        drawings |= (
            {"fan": plots.forecast, "responses": plots.impulse_responses}
            if _is_small(fit)
            else {"fan": plots.forecast}
        )
    elif found := forecasts.is_return(fit.model) and _if_possible(lambda: _risk(fit)):
        risk, tests, drawings["backtest"] = found
    elif (
        forecast := _if_possible(
            lambda: forecasts.forecast(fit, forecasts.Request(5, 0.01, (0.025, 0.975)))
        )
    ) is not None:
        forecast = summary.with_errors(summary.to_show(forecast, fit)).rename(
            columns={"volatility": "sd"}
        )
    if checks is not None and not forecasts.is_return(fit.model):
        checks = checks.rename(index=lambda name: name.replace("VaR exceedances", "lower tail"))
    regression = _of_a_regression(fit, plots, drawings)
    laws = described(fit.model.prior) if fit.model else {}
    page = (
        _templates()
        .get_template("report.html")
        .render(
            _basics(fit) | regression,
            facts=_facts(fit),
            verdict=_verdict(fit, checks),
            checks=None if checks is None else summary.formatted(checks),
            skipped=skipped,
            is_ordered=isinstance(fit.model, Autoregression),
            forecast=forecast,
            risk=risk,
            tests=tests,
            posterior=_posterior(fit),
            prior=summary.formatted(pd.DataFrame({"prior": laws}, dtype=object)) if laws else None,
            pictures={name: _picture(draw) for name, draw in drawings.items()},
            version=__version__,
        )
    )
    with replacing(path) as file:
        file.write(page.encode(errors="replace"))
