"""A fit as one self-contained HTML page."""

import base64
import functools
import io
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from .._analysis import forecast as forecasts
from .._analysis import tables
from .._analysis.checks import pit_checks, scored_pit
from .._ground.errors import InputError
from .._ground.files import replacing, require_writable
from .._ground.types import PathLike
from .._runs.fitted import Fitted
from .._version import __version__
from . import summary
from .plots import FitPlots

# With six checks, this keeps false alarms to about one report in twenty.
_SIGNIFICANT = 0.01


@functools.cache
def _templates() -> Any:
    import jinja2

    loader = jinja2.FileSystemLoader(Path(__file__).parent / "templates")
    return jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)


def _basics(fit: Fitted) -> dict[str, Any]:
    return {
        "title": summary.title(fit),
        "run": summary.run_lines(fit),
        "warnings": fit.results.warnings,
        "estimates": summary.estimates(fit),
        "moments": {
            fit.label(c): summary.formatted(tables.moments(fit, c)) for c in fit.report_counts[::-1]
        },
    }


def summary_html(fit: Fitted) -> str:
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


def _verdict(fit: Fitted, checks: pd.DataFrame | None) -> list[tuple[bool, str]]:
    """Whether each finding is good, and the finding."""
    if count := len(fit.results.warnings):
        numerics = f"Read the warning{'s' * (count > 1)} below before you use these numbers."
    else:
        numerics = f"The simulation raised no warnings. Log ML is {fit.results.estimate('log_ml')}."
    findings = [(not fit.results.warnings, numerics)]
    if checks is not None:
        failed = checks.index[checks["p_value"] < _SIGNIFICANT]
        fits = (
            f"The model passes all {len(checks)} checks of its one-step forecasts at the 1% level."
        )
        misses = f"The model's one-step forecasts fail these checks at the 1% level: {', '.join(failed)}."
        findings.append((failed.empty, fits if failed.empty else misses))
    return findings


def write_report(fit: Fitted, path: PathLike) -> None:
    from matplotlib.figure import Figure

    require_writable(path)
    plots = FitPlots(fit, Figure)
    checks = _if_possible(lambda: pit_checks(scored_pit(fit)))
    forecast = _if_possible(
        lambda: forecasts.forecast(fit, 5, 0.01, (), False, 8, None, None, "auto")
    )
    drawings = {name: getattr(plots, name) for name in ("volatility", "pit", "marginals", "pairs")}
    page = (
        _templates()
        .get_template("report.html")
        .render(
            _basics(fit),
            verdict=_verdict(fit, checks),
            checks=None if checks is None else summary.formatted(checks),
            forecast=None if forecast is None else summary.with_errors(forecast),
            pictures={
                name: _picture(draw) for name, draw in (drawings | {"sampler": plots}).items()
            },
            version=__version__,
        )
    )
    with replacing(path) as file:
        file.write(page.encode(errors="replace"))
