"""The work of `seqpost hypothesis` and `seqpost sensitivity`."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

import seqpost as sp
from seqpost._api.fit import inner_fit
from seqpost._api.hypothesis import inner_evidence
from seqpost._ground.errors import InputError
from seqpost._readers.command_line import Request
from seqpost._results.display import summary
from seqpost._results.hypotheses.display import as_json as evidence_as_json
from seqpost._results.hypotheses.evidence import statement_about

from . import inputs, models, output
from .messages import telling_notes
from .priors import PLACE, read_prior

# A range of values has at most this many.
_MOST_VALUES = 1000


def weigh_hypotheses(
    fit: Path,
    texts: list[str],
    asked: dict[str, Any],
    out: Path | None,
    report: Path | None,
    as_json: bool,
) -> None:
    """Weighs each hypothesis, and prints the results even if a file cannot be written."""
    inputs.require_outputs([fit], out, report)
    if out and len(texts) > 1:
        raise InputError("--out holds one hypothesis; for several, use --json or --report")
    fitted = inputs.load_fit(fit)
    for text in texts:  # A slip in the last should not wait for the work on the first.
        statement_about(inner_fit(fitted), text)
    tests = [fitted.hypothesis(text, **asked) for text in texts]
    try:
        if out:
            output.save(tests[0], out, "hypothesis")
        if report:
            output.write_report(fitted, report, hypotheses=tests)
    finally:
        if as_json:
            output.show_json([evidence_as_json(inner_evidence(test)) for test in tests])
        else:
            print(*tests, sep="\n\n")


def curve_request(file: Path, flags: dict[str, Any], model: str | None, **details: Any) -> Request:
    """Returns the request for a curve's model, which is by default that of `seqpost fit`."""
    if model is None:
        (model,) = models.default_models("fit")
    return inputs.make_request(file, flags, model=model, **details)


def saved_rival(against: str | None) -> Path | None:
    """Returns the file that --against names, or None if it is a formula or a model."""
    if against is None:
        return None
    return Path(against) if against.endswith(".nc") or Path(against[:255]).is_file() else None


def follow_priors(
    request: Request,
    priors: list[str],
    values: str,
    against: str | None,
    label: str,
    flags: dict[str, Any],
) -> sp.Sensitivity:
    """Fits the request's model under the priors at each value, and any rival."""
    if not any(PLACE in text for text in priors):
        raise InputError(f"--prior needs {PLACE} where the value goes, as in 'x=norm(0, {PLACE})'")
    listed = _parse_values(values)
    build, table = models.builder_by_prior(request)

    def model(value: float) -> sp.Model:
        return build(read_prior(priors, value))

    rival: Any = None
    if saved := saved_rival(against):
        rival = inputs.load_fit(saved)
    elif against is not None:
        change: dict[str, Any] = {"formula": against} if "~" in against else {"model": against}
        build_rival, _ = models.builder_by_prior(dataclasses.replace(request, **change))
        # The rival takes the same priors, but for those of the parameters that it lacks.
        lacking = {*build(None).parameter_names} - {*build_rival(None).parameter_names}
        shared = [text for text in priors if not lacking & read_prior([text], listed[0]).keys()]

        def rival_at(value: float) -> sp.Model:
            return build_rival(read_prior(shared, value))

        rival = rival_at if any(PLACE in text for text in shared) else rival_at(listed[0])
    with inputs.sampling_arguments(flags) as arguments, telling_notes(table):
        return sp.sensitivity(model, listed, against=rival, label=label, **arguments)


def _parse_values(text: str) -> list[float]:
    """Returns the numbers in 0.1,0.3,1, or those from 0.1 to 10 on a log scale for 0.1:10:20."""
    try:
        if ":" not in text:
            return [float(part) for part in text.split(",")]
        first, last, count = text.split(":")
        if min(float(first), float(last)) > 0 and 1 < int(count) <= _MOST_VALUES:
            return list(np.geomspace(float(first), float(last), int(count)).tolist())
    except ValueError:
        pass
    raise InputError(
        f"--values looks like 0.1,0.3,1, or like 0.1:10:20 for 2 to {_MOST_VALUES:,} positive "
        f"values on a log scale, not {text!r}"
    )


def save_and_show_curve(
    curve: sp.Sensitivity, as_json: bool, plot: Path | None, table: Path | None, out: Path | None
) -> None:
    """Writes the files that were asked for, and prints the curve even if one cannot be written."""
    try:
        if out:
            output.save(curve, out, "curve")
        if table:
            output.write_csv(curve, table)
        if plot:
            output.write_png(curve.plot, plot)
    finally:
        if as_json:
            output.show_json({"values": summary.records(curve), **curve.attrs})
        else:
            print(curve)
