"""A fit in words and figures, for the terminal, the report and JSON."""

import dataclasses
import json
import math
from typing import Any, ClassVar

import pandas as pd

from seqpost._families.dsge.likelihood import Economy
from seqpost._ground.estimate import Estimate
from seqpost._ground.text import printable
from seqpost._model.abilities import Restricted
from seqpost._model.compiled import scaled_rows
from seqpost._readers.table import counted
from seqpost._sampler.run.inner_fit import InnerFit
from seqpost._sampler.run.restriction import unrestricted

from .. import tables
from ..forecast import RISK, has_classes, is_return


def title(fit: InnerFit) -> str:
    results = fit.results
    span = "" if fit.dates is None else f", {fit.label(1)} to {fit.label(results.size)}"
    noun = "observation" + "s" * (results.size > 1)
    return f"{results.design.model.name}: {results.size:,} {noun}{span}"


def run_lines(fit: InnerFit) -> list[str]:
    results = fit.results
    groups, particles = results.log_weights.shape
    kind = "adaptive" if results.pass_number == 1 else "hybrid" if fit.first_pass else "replayed"
    cycles, steps = len(results.design.cycles), len(results.history.acceptance)
    work = f"{counted(cycles, 'cycle')} and {counted(steps, 'Metropolis step')}"
    if not results.design.has_simulator:
        steps, move = (
            results.design.frozen[-1].steps,
            "Hamiltonian" if results.design.by_flow else "Metropolis",
        )
        work = f"{results.draws:,} draws" + f", each annealed by {steps:,} {move} moves" * bool(
            steps
        )
    return [
        f"{groups:,} groups of {particles:,} particles, {kind}, seed {results.seed}",
        f"{work}; {results.seconds:.1f} s on {results.device}, {results.precision} precision",
    ]


def notes(fit: InnerFit) -> list[str]:
    given = "The proposal was learnt from the draws in start=, and no other mode was searched for."
    return [given] * fit.results.design.from_draws + _model_notes(fit) + _restriction(fit)


def _restriction(fit: InnerFit) -> list[str]:
    if not (isinstance(fit.model, Restricted) and (log := fit.results.log_share) and log.value):
        return []
    share = Estimate(math.exp(log.value), math.exp(log.value) * log.nse, log.groups)
    return [
        f"A share of {share} of the prior has {fit.model.restriction}. Log ML is of the prior "
        "restricted to that."
    ]


def left_out(fit: InnerFit) -> list[str]:
    means = tables.moments(fit, None)["mean"]
    return [
        f"{array} has {len(names):,} elements, with means from {means[names].min():.3g} to "
        f"{means[names].max():.3g}; fit.moments() lists them."
        for array, names in tables.long_arrays(fit).items()
    ]


def _model_notes(fit: InnerFit) -> list[str]:
    if fit.model is None:
        return []
    rows, burn_in = scaled_rows(fit.model), fit.unscored
    remedy = (
        f"burn_in={rows} avoids that"
        if rows < fit.model.size
        else "a prior of your own avoids that, if no term of the model uses every row"
    )
    looks_ahead = f"So predictive scores up to observation {rows:,} look ahead; {remedy}."
    found, is_scored = fit.model.notes(), fit.model.is_ordered() or burn_in
    return found[:1] + [looks_ahead] * bool(rows > burn_in and is_scored) + found[1:]


def as_in_dynare(fit: InnerFit) -> Estimate | None:
    if not isinstance(fit.model, Economy):
        return None
    whole = unrestricted(fit.results)[0].estimates.log_ml
    return dataclasses.replace(whole, value=whole.value + fit.model.log_prior_mass())


def estimates(fit: InnerFit) -> list[tuple[str, Estimate, str]]:
    """Rows of label, estimate and remark."""
    results = fit.results
    log_ml, smc = results.estimates.log_ml, results.estimates.log_ml_smc
    remark = f"pooled: {results.log_ml_pooled.value:,.2f}"
    if not results.design.has_simulator:
        remark = "importance sampling"
    elif log_ml.value != smc.value:
        # A guide is small and barely mixed, so its own estimate would only alarm.
        remark = "importance sampling" if results.design.guide else f"cross-check: {smc}"
    rows = [("log marginal likelihood", log_ml, remark)]
    if (unscaled := as_in_dynare(fit)) is not None:
        rows.append(
            ("as Dynare defines it", unscaled, "the prior not rescaled for bounds or determinacy")
        )
    if results.burn_in:
        rows.append(
            ("log score", results.estimates.log_score, f"after {fit.label(results.burn_in)}")
        )
    return rows


def formatted(table: pd.DataFrame) -> pd.DataFrame:
    """Each figure with as many digits as are worth reading."""

    def column(values: pd.Series) -> pd.Series:
        name = str(values.name)
        spec = ".2f" if name == "rne" else ".2g" if name.endswith("nse") else ".5g"
        spec = {"p_value": ".3g", "probability": ".4f"}.get(name, spec)
        if values.dtype.kind != "f":
            return values.map(lambda value: printable(str(value)))
        return values.map(lambda value: "-" if math.isnan(value) else format(value, spec))

    return table.apply(column).rename(index=lambda label: printable(str(label)))


def with_errors(table: pd.DataFrame) -> pd.DataFrame:
    """Joins each column with its `_nse` column, as "value ± nse"."""

    def cell(value: float, nse: float) -> str:
        return (
            "-"
            if math.isnan(value)
            else str(Estimate(value, nse, 0))
            if nse > 1e-9 * abs(value) + 1e-12
            else f"{value:,.4g}"
        )

    names = [name for name in table if f"{name}_nse" in table]
    columns = {name: list(map(cell, table[name], table[f"{name}_nse"])) for name in names}
    labels = [
        " ".join(map(str, row)) if isinstance(row, tuple) else str(row) for row in table.index
    ]
    return pd.DataFrame(columns, index=[printable(label) for label in labels])


def to_show(table: pd.DataFrame, fit: InnerFit) -> pd.DataFrame:
    """What suits the outcome: losses only for a return, and only probabilities for classes."""
    if has_classes(fit.model):
        return table.filter(regex="^probability_")
    risk = [name + end for name in RISK for end in ("", "_nse")]
    is_portfolio = table.columns.str.startswith("contribution[").any()
    return (
        table if is_portfolio or is_return(fit.model) else table.drop(columns=risk, errors="ignore")
    )


class _Forecast(pd.DataFrame):
    """It prints whole. Anything made from it is a plain DataFrame."""

    _metadata: ClassVar[list[str]] = ["_hidden"]
    _hidden: list[str]

    def _cells(self) -> pd.DataFrame:
        kept = self.drop(columns=self._hidden, errors="ignore")
        return with_errors(kept).rename_axis(" ".join(map(str, self.index.names)))

    def __repr__(self) -> str:
        return str(self._cells().to_string(line_width=110))

    def _repr_html_(self) -> str:
        return str(self._cells().to_html())


def shown_forecast(table: pd.DataFrame, fit: InnerFit) -> pd.DataFrame:
    found = _Forecast(table)
    found._hidden = list(table.columns.difference(to_show(table, fit).columns))
    return found


def as_text(fit: InnerFit) -> str:
    lines = [title(fit), *run_lines(fit), *notes(fit), ""]
    lines += [f"Warning: {warning}" for warning in fit.results.warnings] + [""] * bool(
        fit.results.warnings
    )
    lines += [f"{label:<24}{value!s:>22}   ({remark})" for label, value, remark in estimates(fit)]
    lines = [printable(line) for line in lines]
    for count in fit.report_counts:
        table = formatted(tables.shown(fit, tables.moments(fit, count))).to_string(col_space=11)
        lines += ["", f"Posterior moments at {fit.label(count)}", table]
    return "\n".join([*lines, *map(printable, left_out(fit))])


def records(table: pd.DataFrame) -> dict[str, Any]:
    """A table by row, with null for what JSON cannot hold."""
    rows = table.to_dict("index")
    text = json.dumps({str(label): row for label, row in rows.items()})
    parsed: dict[str, Any] = json.loads(text, parse_constant=lambda name: None)
    return parsed


def as_json(fit: InnerFit) -> dict[str, Any]:
    results = fit.results
    groups, particles = results.log_weights.shape
    named = {
        "log_ml": results.estimates.log_ml,
        "log_ml_smc": results.estimates.log_ml_smc,
        "log_ml_pooled": results.log_ml_pooled,
        "evidence": results.estimates.evidence,
        "log_score": fit.log_score,
    }
    if (unscaled := as_in_dynare(fit)) and results.log_share:
        named |= {"log_ml_dynare": unscaled, "log_valid_share": results.log_share}
    return {
        "model": results.design.model.name,
        "observations": results.size,
        "last_date": None if fit.dates is None else fit.label(results.size),
        **{name: {"value": found.value, "nse": found.nse} for name, found in named.items()},
        "burn_in": fit.unscored or None,
        "moments": records(tables.moments(fit, None)),
        "moments_at": {
            fit.label(c): records(tables.moments(fit, c)) for c in fit.report_counts[:-1]
        },
        "warnings": list(results.warnings),
        "diagnostics": list(records(tables.diagnostics(fit)).values()),
        "notes": notes(fit),
        "groups": groups,
        "particles": particles,
        "seed": results.seed,
        "device": results.device,
        "seconds": results.seconds,
    }
