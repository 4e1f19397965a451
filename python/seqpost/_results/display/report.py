"""Writes a fit as one self-contained HTML page. Its words are in `templates/report.html`."""

import base64
import functools
import io
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from seqpost._data.future_dates import label_text
from seqpost._data.steps import period_of
from seqpost._ground.errors import InputError
from seqpost._ground.files import replacing, require_writable
from seqpost._ground.text import counted, printable
from seqpost._ground.types import Floats, PathLike
from seqpost._model.compiled import Compiled
from seqpost._model.stored_fields import DataOrigin
from seqpost._sampler.run.inner_fit import InnerFit
from seqpost._version import __version__

from .. import tables
from ..abilities import Section, presentation_of
from ..available import has_classes
from ..backtest import backtests, risk_tests
from ..checks import lacks_cdf, model_checks, warm_up
from ..forecast import Request, forecast, has_ragged_edge, is_return, last_dates, nowcast
from ..news import require_news_of, side_by_side
from ..portfolio import Portfolio, look_like_percentages
from . import summary
from .plots import FitPlots
from .priors import describe_prior
from .series_figures import draw_backtest
from .templating import render

Part = TypeVar("Part")

# With six checks, this level keeps false alarms to about one report in twenty.
_SIGNIFICANCE = 0.01
# Risk is reported as the Basel rules ask: at 1%, over one day and over ten.
_RISK_LEVEL = 0.01
_RISK_HORIZONS = [1, 10]
# A backtest is shown only if it has so many stretches that do not overlap.
_FEWEST_STRETCHES = 50
_BACKTEST_DRAWS = 4096
_FORECAST_STEPS = 5
_FORECAST_QUANTILES = (0.025, 0.975)
_PRIOR_DRAWS = 20_000
_DOTS_PER_INCH = 160


def _if_possible(make: Callable[[], Part]) -> Part | None:
    """Returns a part of the report, or None where the model lacks it, as it may a PIT or a forecast."""
    try:
        return make()
    except InputError:
        return None


def as_picture(draw: Callable[[], Any]) -> str | None:
    """Returns a figure as a PNG in base 64, or None if the model has no such figure."""
    image = io.BytesIO()
    with warnings.catch_warnings():
        # A user's labels may be in a script that Matplotlib's font lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = _if_possible(draw)
        if figure is None:
            return None
        figure.savefig(image, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
    return base64.b64encode(image.getvalue()).decode()


def _aligned_column(cells: pd.Series) -> pd.Series:
    """Pads a column of numbers with spaces as wide as digits, so that its decimal points line up."""
    if not cells.str.fullmatch(r"-?[\d.]*(e[+-]\d+)?").all():
        return cells
    most_decimals = max(len(cell.partition(".")[2]) for cell in cells)

    def padded(cell: str) -> str:
        _, point, decimals = cell.partition(".")
        if most_decimals and not point:
            cell += "\N{PUNCTUATION SPACE}"
        return cell + "\N{FIGURE SPACE}" * (most_decimals - len(decimals))

    return cells.map(padded)


def aligned_text(table: pd.DataFrame) -> pd.DataFrame:
    """Returns a table as text, with the decimal points of each column in line."""
    text = summary.formatted(table)
    return text.apply(_aligned_column) if len(text) else text


def _verdict(fit: InnerFit, checks: pd.DataFrame | None) -> list[tuple[bool, str]]:
    """Returns whether each finding is good, and the finding: on the simulation, and on the model."""
    results = fit.results
    if not fit.reliable:
        findings = [(False, "Log ML is unreliable, so it has no NSE. The warnings below say why.")]
    elif results.warnings:
        noun = "warning" if len(results.warnings) == 1 else "warnings"
        findings = [(False, f"Read the {noun} below before you use these numbers.")]
    else:
        log_ml = results.estimates.log_ml
        findings = [(True, f"The simulation raised no warnings. Log ML is {log_ml}.")]
    if checks is None:
        return findings
    failed = ", ".join(checks.index[checks["p_value"] < _SIGNIFICANCE])
    level = f"at the {_SIGNIFICANCE:.0%} level"
    if failed:
        finding = f"The model's one-step forecasts fail these checks {level}: {failed}."
    else:
        finding = f"The model passes all {len(checks)} checks of its one-step forecasts {level}."
    return [*findings, (not failed, finding)]


def _units(fit: InnerFit, origin: DataOrigin) -> str | None:
    if has_classes(fit.model):
        return None
    if origin.get("kind", "level") != "level":
        return "log returns, as fractions (0.01 is 1%)"
    observed = fit.model.observed() if fit.model else None
    if observed is None or not is_return(fit.model):
        return "those of the data"
    guess = "percentages" if look_like_percentages(observed) else "fractions (0.01 is 1%)"
    return f"those of the data, which look like {guess}"


def _facts(fit: InnerFit) -> dict[str, str]:
    """Returns what is known of the data and the model, by its label."""
    origin = fit.model.data_origin if isinstance(fit.model, Compiled) else DataOrigin()
    # The warnings and the column have places of their own.
    reading_notes = [
        note
        for note in origin.get("notes", [])
        if note not in fit.results.warnings and "Used column" not in note
    ]
    facts = {
        "File": origin.get("file"),
        "Column": origin.get("column"),
        "Dates": summary.date_range(fit),
        "Observations": summary.sample_size(fit, with_noun=False),
        "Units": _units(fit, origin),
        "Reading": " ".join(reading_notes),
        **presentation_of(fit.model).report_facts(),
    }
    return {label: printable(fact) for label, fact in facts.items() if fact}


def _intervals(draws: dict[str, Floats]) -> pd.Series:
    """Returns each quantity's central 95% interval, in words."""
    ends = {name: np.nanquantile(values, [0.025, 0.975]) for name, values in draws.items()}
    return pd.Series({name: f"{low:.4g} to {high:.4g}" for name, (low, high) in ends.items()})


def _posterior_table(fit: InnerFit) -> pd.DataFrame:
    """Returns the final moments and intervals, beside the prior's intervals."""
    names = list(tables.shown_names(fit))
    table = tables.moments(fit, None).loc[names, ["mean", "nse", "sd"]]
    table["95% interval"] = _intervals(dict(tables.draws(fit)[names].items()))
    if fit.model:
        prior_intervals = _intervals(tables.prior_values(fit, _PRIOR_DRAWS))
        table["prior's 95% interval"] = prior_intervals.reindex(names, fill_value="-")
    return aligned_text(tables.shown_rows(fit, table))


def _prior_table(fit: InnerFit) -> pd.DataFrame | None:
    if fit.model is None:
        return None
    return summary.formatted(pd.DataFrame({"prior": describe_prior(fit.model)}, dtype=object))


def _checks_table(fit: InnerFit) -> pd.DataFrame | None:
    """Returns the tests of the PIT, unless the model has none or they would take too long."""
    # A large model's predictive record, like some families', takes far longer than its fit.
    is_costly = fit.is_large or presentation_of(fit.model).has_costly_record
    if is_costly or lacks_cdf(fit):
        return None
    checks = _if_possible(lambda: model_checks(fit, warm_up(fit)))
    if checks is None or is_return(fit.model):
        return checks
    return checks.rename(index=lambda name: name.replace("VaR exceedances", "lower tail"))


class _Risk(NamedTuple):
    """The value at risk from here on, and the tests and the picture of its past record."""

    ahead: pd.DataFrame
    is_portfolio: bool
    tests: dict[str, pd.DataFrame]
    picture: str | None


def _risk(fit: InnerFit) -> _Risk:
    """Returns the risk of the one series, or else of an equally weighted portfolio of them all."""
    from matplotlib.figure import Figure

    model = fit.job("the report").model
    series = len(model.outcome_names())
    weights = np.full(series, 1 / series) if series > 1 else None
    portfolio = None if weights is None else Portfolio.of(model, weights, None)
    request = Request(
        max(_RISK_HORIZONS),
        _RISK_LEVEL,
        quantiles=(),
        cumulative=True,
        paths=max(Request.paths // series, 1),
        weights=weights,
    )
    ahead = summary.with_errors(forecast(fit, request).loc[_RISK_HORIZONS])
    if portfolio:
        # With a column for each series' contribution, it is too wide the usual way round.
        ahead = ahead.T.add_suffix(" ahead")

    scored = fit.results.size - warm_up(fit)
    horizons = [horizon for horizon in _RISK_HORIZONS if scored >= _FEWEST_STRETCHES * horizon]
    records = None
    if horizons and not fit.is_large:
        records = _if_possible(
            lambda: backtests(fit, _RISK_LEVEL, horizons, _BACKTEST_DRAWS, "auto", portfolio)
        )
    if not records:
        return _Risk(ahead, bool(portfolio), {}, None)
    tests = {
        counted(horizon, "step"): summary.formatted(risk_tests(record, _RISK_LEVEL, horizon))
        for horizon, record in zip(horizons, records, strict=True)
    }
    picture = as_picture(functools.partial(draw_backtest, records[0], _RISK_LEVEL, 1, Figure))
    return _Risk(ahead, bool(portfolio), tests, picture)


def _as_forecast_text(table: pd.DataFrame) -> pd.DataFrame:
    if table.index.names[0] == "date":
        table = table.rename(index=label_text, level=0)
    return summary.with_errors(table).rename(columns={"volatility": "sd"})


def _forecast_table(fit: InnerFit) -> pd.DataFrame:
    """Returns the next steps, by their years, quarters or months if the data have such dates."""
    has_periods = period_of(last_dates(fit.job("the report").model)) is not None
    request = Request(_FORECAST_STEPS, quantiles=_FORECAST_QUANTILES, dates=has_periods)
    return _as_forecast_text(forecast(fit, request))


def news_sections(fit: InnerFit, table: pd.DataFrame | None) -> list[Section]:
    """Returns a section for each of the first dates in a table of `Fit.news`."""
    if table is None:
        return []
    require_news_of(fit, table)
    explanation = (
        "The earlier forecast of each series, the effect of each new figure and that of the change "
        "in the parameters add up to the new forecast."
    )
    dates = list(table.groupby(level=0, sort=False))[:_FORECAST_STEPS]
    return [
        Section(
            f"News for {label_text(label)}",
            [explanation] if number == 0 else [],
            summary.with_errors(side_by_side(at_date)),
            before_posterior=True,
        )
        for number, (label, at_date) in enumerate(dates)
    ]


def _outlook(fit: InnerFit, plots: FitPlots) -> dict[str, Any]:
    """Returns any nowcast, and the view of the future that suits the model: its risk, or a table."""
    outlook: dict[str, Any] = {"fan": None, "risk": None, "forecast": None, "nowcast": None}
    if has_ragged_edge(fit.model):
        request = Request(quantiles=_FORECAST_QUANTILES)
        outlook["nowcast"] = _if_possible(lambda: _as_forecast_text(nowcast(fit, request)))
    if presentation_of(fit.model).reports_fan_charts:
        outlook["fan"] = as_picture(plots.forecast)
    elif is_return(fit.model):
        outlook["risk"] = _if_possible(lambda: _risk(fit))
    if outlook["risk"] is None and not presentation_of(fit.model).has_own_forecast_table:
        outlook["forecast"] = _if_possible(lambda: _forecast_table(fit))
    return outlook


class _RenderedSection(NamedTuple):
    """A section, with its table as text and its figure as a picture."""

    source: Section
    table: pd.DataFrame | None
    picture: str | None


def rendered_sections(sections: Sequence[Section]) -> list[_RenderedSection]:
    from matplotlib.figure import Figure

    rendered = []
    for section in sections:
        picture = None
        if section.draw:
            picture = as_picture(functools.partial(section.draw, Figure))
            if picture is None:
                continue
        table = None if section.table is None else aligned_text(section.table)
        rendered.append(_RenderedSection(section, table, picture))
    return rendered


def write_report(fit: InnerFit, path: PathLike, extra: Sequence[Section] = ()) -> None:
    """Writes the page, with any `extra` sections after the family's own.

    An extra section replaces any of the family's that has its heading. The figures are made
    without pyplot, so none appears in the user's session.
    """
    from matplotlib.figure import Figure

    require_writable(path)
    plots, skipped, checks = FitPlots(fit, Figure), warm_up(fit), _checks_table(fit)
    pictures = {
        "states": as_picture(plots.states),
        "pit": None if checks is None else as_picture(lambda: plots.pit(skipped)),
        "marginals": as_picture(lambda: plots.marginals(prior=fit.model is not None)),
        "pairs": as_picture(plots.pairs),
        # The page shows the simulator's work if it has run, but does not run it.
        "sampler": as_picture(plots) if fit.simulated else None,
    }
    replaced = {section.heading for section in extra}
    own = presentation_of(fit.model).report_sections(fit)
    sections = [*(section for section in own if section.heading not in replaced), *extra]
    page = render(
        "report.html",
        **summary.page_values(fit),
        **_outlook(fit, plots),
        facts=_facts(fit),
        verdict=_verdict(fit, checks),
        checks=None if checks is None else summary.formatted(checks),
        skipped=skipped,
        rough=0 if checks is None else int(fit.record().rough[skipped:].sum()),
        posterior=_posterior_table(fit),
        prior=_prior_table(fit),
        sections=rendered_sections(sections),
        pictures=pictures,
        version=__version__,
    )
    with replacing(path) as file:
        file.write(page.encode(errors="replace"))
