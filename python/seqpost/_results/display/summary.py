"""A fit in words and figures, for the terminal, the report and JSON."""

import json
import math
from typing import Any

import pandas as pd

from seqpost._data.steps import period_of, period_text
from seqpost._ground.estimate import Estimate, withheld
from seqpost._ground.text import counted, printable
from seqpost._model.abilities import Restricted
from seqpost._model.compiled import scaled_rows
from seqpost._model.inner import InnerModel
from seqpost._sampler.run.inner_fit import InnerFit

from .. import tables
from ..abilities import presentation_of
from ..available import model_title
from .templating import render

# The formats of the columns that need fewer digits than an estimate's five.
_FORMATS = {"rne": ".2f", "p_value": ".3g", "probability": ".4f"}


# Tables as text.


def _column_format(name: str) -> str:
    return ".2g" if name.endswith("nse") else _FORMATS.get(name, ".5g")


def _formatted_column(values: pd.Series) -> pd.Series:
    if values.dtype.kind != "f":
        return values.map(lambda value: printable(str(value)))
    spec = _column_format(str(values.name))
    return values.map(lambda value: "-" if math.isnan(value) else format(value, spec))


def formatted(table: pd.DataFrame) -> pd.DataFrame:
    """Returns the table as text, each figure with as many digits as are worth reading."""
    return table.apply(_formatted_column).rename(index=lambda label: printable(str(label)))


def _value_and_error(value: float, nse: float) -> str:
    if math.isnan(value):
        return "-"
    # An error that is no more than rounding, as of a value that was given, is not worth printing.
    if nse > 1e-9 * abs(value) + 1e-12:
        return str(Estimate(value, nse, 0))
    return f"{value:,.4g}"


def with_errors(table: pd.DataFrame) -> pd.DataFrame:
    """Returns the table as text, with each column joined to its `_nse` column as "value ± nse"."""
    names = [name for name in table if f"{name}_nse" in table]
    cells = {name: list(map(_value_and_error, table[name], table[f"{name}_nse"])) for name in names}
    labels = [
        " ".join(map(str, label)) if isinstance(label, tuple) else str(label)
        for label in table.index
    ]
    return pd.DataFrame(cells, index=[printable(label) for label in labels])


def records(table: pd.DataFrame) -> dict[str, Any]:
    """Returns a table by row for JSON, with null for NaN and the infinities, which it cannot hold."""
    rows = {str(label): row for label, row in table.to_dict("index").items()}
    parsed: dict[str, Any] = json.loads(json.dumps(rows), parse_constant=lambda name: None)
    return parsed


# The parts of a summary.


def sample_size(fit: InnerFit, with_noun: bool = True) -> str:
    """Returns the number of observations in words, counting a weighted row as that many."""
    total, rows = presentation_of(fit.model).total_weight(), fit.results.size
    if rows == 1:  # A user's likelihood may be one sum over all the data.
        observed = None if fit.model is None else fit.model.observed()
        if observed is None:
            return "a sample taken whole"
        rows = len(observed)
    count = rows if total is None else total
    text = counted(count, "observation") if with_noun else f"{count:,}"
    return text if total is None else f"{text} in {counted(rows, 'weighted row')}"


def date_label(fit: InnerFit, count: int) -> str:
    """Returns the date of the `count`th observation, as a quarter, month or year if it is one."""
    if fit.dates is None:
        if fit.results.size == 1:
            return "the end of the sample"
        is_weighted = presentation_of(fit.model).total_weight() is not None
        return f"row {count:,}" if is_weighted else fit.label(count)
    return period_text(fit.dates[count - 1], period_of(fit.dates))


def date_range(fit: InnerFit) -> str | None:
    """Returns the first and last dates in words, or None if the data have no dates."""
    if fit.dates is None:
        return None
    return f"{date_label(fit, 1)} to {date_label(fit, fit.results.size)}"


def _sample_line(fit: InnerFit) -> str:
    observations, dates = sample_size(fit), date_range(fit)
    return f"{observations}, {dates}" if dates else observations


def _kind_of_run(fit: InnerFit) -> str:
    if fit.results.pass_number == 1:
        return "adaptive"
    return "hybrid" if fit.first_pass else "replayed"


def _work_done(fit: InnerFit) -> str:
    results, design = fit.results, fit.results.design
    # A fit of the default sampler from an early release has no count of its draws either.
    if not results.draws:
        steps = counted(len(results.history.acceptance), "Metropolis step")
        return f"{counted(len(design.cycles), 'cycle')} and {steps}"
    draws, proposal = f"{results.draws:,} draws", design.proposals[-1]
    if not proposal.steps:
        return draws
    moves = proposal.describe(results.log_weights.shape[1]).moves
    return f"{draws}, each annealed by {proposal.steps:,} {moves}"


def _run_lines(fit: InnerFit) -> list[str]:
    """Returns two lines on the size of the run, and on the work that it did."""
    results = fit.results
    groups, particles = results.log_weights.shape
    return [
        f"{groups:,} groups of {particles:,} particles, {_kind_of_run(fit)}, seed {results.seed}",
        f"{_work_done(fit)}; {results.seconds:.1f} s on {results.device}, "
        f"{results.precision} precision",
    ]


def _model_notes(model: InnerModel, burn_in: int) -> list[str]:
    """Returns the model's notes, with a caution if its prior has seen outcomes that are scored."""
    model_notes, seen_by_prior = list(model.notes()), scaled_rows(model)
    if seen_by_prior > burn_in and (model.is_ordered() or burn_in):
        if seen_by_prior < model.size:
            remedy = f"burn_in={seen_by_prior} avoids that"
        else:
            remedy = "a prior of your own avoids that, if no term of the model uses every row"
        # It follows the model's first note, which says that the prior was scaled to the data.
        caution = f"So predictive scores up to observation {seen_by_prior:,} look ahead; {remedy}."
        model_notes.insert(1, caution)
    return model_notes


def _notes(fit: InnerFit) -> list[str]:
    """Returns what a reader should know of the defaults that were taken."""
    model, log_share, lines = fit.model, fit.results.log_share, []
    if fit.results.design.from_draws:
        lines.append(
            "The proposal was learnt from the draws in start=, and no other mode was searched for."
        )
    if model is not None:
        lines += _model_notes(model, fit.unscored)
    if isinstance(model, Restricted) and log_share and log_share.value:
        share = math.exp(log_share.value)
        estimate = Estimate(share, share * log_share.nse, log_share.groups)
        lines.append(
            f"A share of {estimate} of the prior has {model.restriction}. Log ML is of the prior "
            "restricted to that."
        )
    return lines


def _left_out_lines(fit: InnerFit) -> list[str]:
    """Returns a line for each long array that the table of moments leaves out."""
    means = tables.moments(fit, None)["mean"]
    return [
        f"{array} has {len(names):,} elements, with means from {means[names].min():.3g} to "
        f"{means[names].max():.3g}; fit.moments() lists them."
        for array, names in tables.long_arrays(fit).items()
    ]


def _log_ml_remark(fit: InnerFit) -> str:
    results, estimates = fit.results, fit.results.estimates
    if not fit.reliable:
        return "unreliable: see the warnings"
    if results.design.cycles and estimates.log_ml.value == estimates.log_ml_smc.value:
        return f"pooled: {results.log_ml_pooled.value:,.2f}"
    return "importance sampling"


def _log_edge(fit: InnerFit) -> Estimate | None:
    """Returns any ragged edge's part of log ML, whose NSE is withheld along with that of the whole."""
    log_edge = fit.results.log_edge
    return withheld(log_edge) if log_edge and not fit.reliable else log_edge


def _headline_estimates(fit: InnerFit) -> list[tuple[str, Estimate, str]]:
    """Returns rows of label, estimate and remark."""
    estimates, burn_in = fit.results.estimates, fit.results.burn_in
    rows = [("log marginal likelihood", estimates.log_ml, _log_ml_remark(fit))]
    if log_edge := _log_edge(fit):
        rows.append(("of the ragged edge", log_edge, "its part of that, given the complete rows"))
    for extra in presentation_of(fit.model).extra_estimates(fit):
        rows.append((extra.label, extra.estimate, extra.remark))
    if burn_in:
        rows.append(("log score", estimates.log_score, f"after {date_label(fit, burn_in)}"))
    return rows


def _formatted_moments(fit: InnerFit, count: int) -> pd.DataFrame:
    return formatted(tables.shown_rows(fit, tables.moments(fit, count)))


# Whole summaries.


def page_values(fit: InnerFit) -> dict[str, Any]:
    """Returns what the templates of both the notebook's summary and the report show."""
    return {
        "title": printable(model_title(fit)),
        "sample": _sample_line(fit),
        "run": _run_lines(fit),
        "notes": _notes(fit),
        "left_out": _left_out_lines(fit),
        "warnings": fit.results.warnings,
        "estimates": _headline_estimates(fit),
        # The final moments come first.
        "moments": {
            date_label(fit, count): _formatted_moments(fit, count)
            for count in reversed(fit.report_counts)
        },
    }


def as_html(fit: InnerFit) -> str:
    """Returns the summary that a notebook shows."""
    return render("summary.html", **page_values(fit))


def as_text(fit: InnerFit) -> str:
    """Returns the summary that `print(fit)` shows."""
    lines = [model_title(fit), _sample_line(fit), *_run_lines(fit), *_notes(fit), ""]
    if fit.results.warnings:
        lines += [f"Warning: {warning}" for warning in fit.results.warnings]
        lines.append("")
    for label, estimate, remark in _headline_estimates(fit):
        lines.append(f"{label:<24}{estimate!s:>22}   ({remark})")
    lines = [printable(line) for line in lines]
    for count in fit.report_counts:
        table = _formatted_moments(fit, count).to_string(col_space=11)
        lines += ["", f"Posterior moments at {date_label(fit, count)}", table]
    return "\n".join([*lines, *map(printable, _left_out_lines(fit))])


def _estimate_for_json(estimate: Estimate) -> dict[str, float | None]:
    """Returns the value and its NSE, with null for an infinity, which JSON cannot hold."""
    figures = {"value": estimate.value, "nse": estimate.nse}
    return {name: figure if math.isfinite(figure) else None for name, figure in figures.items()}


def as_json(fit: InnerFit) -> dict[str, Any]:
    """Returns the summary that the command line writes with `--json`. Its dates are in ISO form."""
    results = fit.results
    groups, particles = results.log_weights.shape
    estimates = {
        "log_ml": results.estimates.log_ml,
        "log_ml_pooled": results.log_ml_pooled,
        "log_score": fit.log_score,
    }
    if fit.simulated:
        estimates["log_ml_smc"] = fit.simulated.estimates.log_ml_smc
    for extra in presentation_of(fit.model).extra_estimates(fit):
        estimates[extra.json_key] = extra.estimate
    if log_edge := _log_edge(fit):
        estimates["log_ml_of_edge"] = log_edge
    if results.log_share:
        estimates["log_valid_share"] = results.log_share
    return {
        "model": results.design.model.name,
        "title": model_title(fit),
        "observations": results.size,
        "last_date": None if fit.dates is None else fit.label(results.size),
        **{name: _estimate_for_json(one) for name, one in estimates.items()},
        "reliable": fit.reliable,
        "burn_in": fit.unscored or None,
        "moments": records(tables.moments(fit, None)),
        "moments_at": {
            fit.label(count): records(tables.moments(fit, count))
            for count in fit.report_counts[:-1]
        },
        "warnings": list(results.warnings),
        "diagnostics": list(records(tables.diagnostics(fit)).values()),
        "notes": _notes(fit),
        "groups": groups,
        "particles": particles,
        "seed": results.seed,
        "device": results.device,
        "seconds": results.seconds,
    }
