"""The work of `seqpost responses` and `seqpost moments`."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from seqpost._ground.errors import InputError

from . import inputs, models, output
from .messages import errors_with_flags, telling_notes

_SIGNS = {"+": 1, "-": -1, "0": 0}
_INSTRUMENT_FLAGS = ("column", "dayfirst", "date_column", "decimal", "sheet")


class Question(NamedTuple):
    """The method that gives the table, and its arguments. A fit's plot has the same name."""

    method: str
    arguments: dict[str, Any]


def choose_question(
    horizon: int,
    cumulative: str | None,
    shares: bool,
    unconditional: bool,
    history: bool,
    groups: list[str] | None,
) -> Question:
    """Returns what the flags of `seqpost responses` ask for, and refuses one that would do nothing."""
    summed = {"cumulative": cumulative == "all" or _names(cumulative)} if cumulative else {}
    if not (shares or unconditional or history):
        if groups:
            raise InputError("--group goes with --shares, --unconditional or --history")
        return Question("impulse_responses", {"horizon": horizon, **summed})
    arguments: dict[str, Any] = {"shock_groups": _parse_groups(groups)}
    if not history:
        arguments["horizon"] = math.inf if unconditional else horizon
        return Question("variance_decomposition", arguments | summed)
    inputs.refuse_flags("a historical decomposition", cumulative=cumulative)
    if shares or unconditional:
        raise InputError("--history goes without --shares and --unconditional")
    return Question("historical_decomposition", arguments)


def run_responses(
    file: Path,
    question: Question,
    flags: dict[str, Any],
    out: Path | None,
    plot: Path | None,
    report: Path | None,
    encoding: str | None,
) -> None:
    """Answers the question from a fit or from a .mod file, and writes the files that were asked for."""
    inputs.require_outputs([file, flags["instrument"]], out, plot, report)
    identification = _identification(flags, encoding)
    needs_a_fit = identification or plot or report or "cumulative" in question.arguments
    if models.find_by_suffix(file) and (needs_a_fit or question.method.startswith("historical")):
        raise InputError(
            "a .mod file gives only its responses, --shares and --unconditional; the other flags "
            "are for a saved fit"
        )
    source = _fit_or_model(file, encoding)
    with telling_notes(identification.get("instrument")):
        table = getattr(source, question.method)(**question.arguments, **identification)
    with telling_notes(table):
        if out:
            output.write_csv(table, out)
        if plot:
            draw = getattr(source.plot, question.method)
            output.write_png(lambda: draw(**question.arguments, **identification), plot)
        if report:
            output.write_report(source, report, identification=identification or None)
        _show_effects(table)


def run_moments(
    file: Path, lags: int, series: str | None, out: Path | None, encoding: str | None
) -> None:
    """Prints each variable's median moments. Only the file has their bands and the correlations."""
    inputs.require_outputs([file], out)
    source = _fit_or_model(file, encoding)
    table = source.theoretical_moments(lags, series=_names(series) if series else None)
    with telling_notes(table):
        if out:
            output.write_csv(table, out)
        medians = table["median"].unstack("moment", sort=False)
        output.show_plain(medians.iloc[:, : 2 + lags].rename_axis(None), as_json=False)


def _fit_or_model(file: Path, encoding: str | None) -> Any:
    if models.find_by_suffix(file):
        return models.build_model(inputs.make_request(file, {"encoding": encoding}))[0]
    return inputs.load_fit(file)


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _identification(flags: dict[str, Any], encoding: str | None) -> dict[str, Any]:
    """Returns those arguments that tell a VAR's shocks apart which the flags give."""
    arguments: dict[str, Any] = {}
    if flags["order"]:
        arguments["order"] = _names(flags["order"])
    if flags["long_run"]:
        arguments["long_run"] = True
    if flags["sign"]:
        arguments |= {"signs": _parse_signs(flags["sign"]), "periods": flags["periods"]}
    elif flags["periods"] != 1:
        raise InputError("--periods goes with --sign")
    reading = {name: flags[name] for name in _INSTRUMENT_FLAGS}
    if flags["instrument"]:
        reading["encoding"] = encoding
        arguments["instrument"] = _read_instrument(flags["instrument"], reading)
    else:
        as_typed = {name.replace("_", "-"): value for name, value in reading.items()}
        inputs.refuse_flags("responses without --instrument", **as_typed)
    return arguments


def _read_instrument(file: Path, reading: dict[str, Any]) -> Any:
    with errors_with_flags():
        instrument = inputs.make_request(file, reading).read_series(levels=True)
    # The reader drops any gaps at the two ends, after which a position would not tell the row.
    if not isinstance(instrument.index, pd.DatetimeIndex):
        raise InputError(f"{file} has no dates, by which to line the instrument up with the sample")
    return instrument


def _parse_signs(texts: list[str]) -> dict[str, dict[str, int]]:
    """Returns the sign of each shock's effect on each series, from monetary:+rate,-prices,0output."""
    signs_by_shock = {}
    for text in texts:
        shock, _, listed = text.partition(":")
        effects = _names(listed)
        if not all(effect[:1] in _SIGNS for effect in effects):
            raise InputError(f"--sign looks like monetary:+rate,-prices,0output, not {text!r}")
        if shock in signs_by_shock:
            raise InputError(f"--sign names the shock {shock!r} twice; list its signs together")
        signs_by_shock[shock] = {effect[1:]: _SIGNS[effect[0]] for effect in effects}
        if len(signs_by_shock[shock]) < len(effects):
            raise InputError(f"--sign names a series twice in {text!r}")
    return signs_by_shock


def _parse_groups(texts: list[str] | None) -> dict[str, list[str]] | str | None:
    """Returns the shocks in each group, from supply:e_a,e_p, or else the name of a file's block."""
    if not texts:
        return None
    if len(texts) == 1 and ":" not in texts[0]:
        return texts[0]
    groups: dict[str, list[str]] = {}
    for text in texts:
        name, _, listed = text.partition(":")
        if not name or not listed:
            raise InputError(f"--group looks like supply:e_a,e_p, not {text!r}")
        groups.setdefault(name, []).extend(_names(listed))
    return groups


def _show_effects(table: pd.DataFrame) -> None:
    """Prints each shock's median effect on each series: at a few steps, or else at the last date."""
    axis = table.index.names[-1]
    medians = table["median"].unstack(axis, sort=False)
    last = medians.columns[-1]
    if axis != "step":
        shown = medians[[last]].set_axis([str(last).removesuffix(" 00:00:00")], axis=1)
    elif math.isinf(last):
        shown = medians.set_axis(["share"], axis=1)
    else:
        shown = medians[sorted({0, min(1, last), last // 4, last // 2, last})].add_prefix("step ")
    output.show_plain(shown.set_axis([" to ".join(pair) for pair in shown.index]), as_json=False)
