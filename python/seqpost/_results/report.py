"""A fit as one self-contained HTML page."""

import base64
import functools
import io
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from .._errors import InputError
from .._storage.atomic import replacing, require_writable
from .._types import PathLike
from .._version import __version__
from . import summary

if TYPE_CHECKING:
    from .fit import Fit

# With six checks, this keeps false alarms to about one report in twenty.
_SIGNIFICANT = 0.01


@functools.cache
def _templates() -> Any:
    import jinja2

    loader = jinja2.FileSystemLoader(Path(__file__).parent / "templates")
    return jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)


def _basics(fit: "Fit") -> dict[str, Any]:
    return {
        "title": summary.title(fit),
        "run": summary.run_lines(fit),
        "warnings": fit.warnings,
        "estimates": summary.estimates(fit),
        "moments": {
            fit._label(c): summary.formatted(fit.moments(c)) for c in fit._report_counts[::-1]
        },
    }


def summary_html(fit: "Fit") -> str:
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


def _verdict(fit: "Fit", checks: pd.DataFrame | None) -> list[tuple[bool, str]]:
    """Whether each finding is good, and the finding."""
    if count := len(fit.warnings):
        numerics = f"Read the warning{'s' * (count > 1)} below before you use these numbers."
    else:
        numerics = f"The simulation raised no warnings. The log evidence is {fit.evidence}."
    findings = [(not fit.warnings, numerics)]
    if checks is not None:
        failed = checks.index[checks["p_value"] < _SIGNIFICANT]
        fits = (
            f"The model passes all {len(checks)} checks of its one-step forecasts at the 1% level."
        )
        misses = f"The model's one-step forecasts fail these checks at the 1% level: {', '.join(failed)}."
        findings.append((failed.empty, fits if failed.empty else misses))
    return findings


def write_report(fit: "Fit", path: PathLike) -> None:
    from matplotlib.figure import Figure

    from .plots import FitPlots

    require_writable(path)
    plots = FitPlots(fit, Figure)
    checks, forecast = _if_possible(fit.checks), _if_possible(lambda: fit.forecast(5, quantiles=()))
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
