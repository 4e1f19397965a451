"""What a model file says, as it stands at its first `estimation`, or else its first `stoch_simul`."""

import contextlib
import dataclasses
import math
import re
from collections.abc import Iterator
from typing import Any

from .._ground.errors import InputError
from .expressions import Unusable, value_of
from .lines import Line
from .priors import Estimated, estimated_from, key_of
from .statements import Piece, Scanner, Statement

_REFUSED = {
    word: reason
    for reason, words in {
        "optimal policy": "ramsey_model ramsey_policy discretionary_policy planner_objective "
        "osr osr_params optim_weights ramsey_constraints",
        "deterministic simulations": "simul perfect_foresight_setup perfect_foresight_solver "
        "extended_path endval mshocks",
        "occasionally binding constraints": "occbin_constraints occbin_setup occbin_solver",
        "trend variables": "trend_var log_trend_var deterministic_trends",
        "MATLAB functions": "external_function",
        "reading values from a file": "load_params_and_steady_state initval_file data",
        "a restriction of the prior": "irf_calibration moment_calibration",
        "this change to the model": "change_type model_replace model_remove model_options "
        "var_remove var_model pac_model "
        "trend_component_model var_expectation_model heteroskedastic_shocks "
        "filter_initial_state markov_switching unit_root_vars",
    }.items()
    for word in words.split()
}
_OF_ESTIMATION = (
    "estimated_params",
    "estimated_params_init",
    "estimated_params_bounds",
    "varobs",
    "observation_trends",
)
_IDLE_BLOCKS = (
    "histval homotopy_setup shock_groups conditional_forecast_paths svar_identification matched_moments "
    "epilogue init2shocks osr_params_bounds"
)
_OTHER_BLOCKS = (
    "model initval steady_state_model shocks optim_weights ramsey_constraints endval mshocks "
    "occbin_constraints deterministic_trends irf_calibration moment_calibration model_replace "
    "heteroskedastic_shocks filter_initial_state"
)
_BLOCKS = {*_IDLE_BLOCKS.split(), *_OTHER_BLOCKS.split(), *_OF_ESTIMATION} - {"varobs"}
_DECLARATIONS = ("var", "varexo", "varexo_det", "parameters")
_IDLE_COMMANDS = (
    "steady check resid model_diagnostics model_info model_local_variable identification "
    "dynare_sensitivity forecast "
    "shock_decomposition calib_smoother conditional_forecast plot_conditional_forecast rplot "
    "dynasave dynatype periods "
    "save_params_and_steady_state set_time prior_function posterior_function "
    "write_latex_dynamic_model write_latex_static_model "
    "write_latex_original_model write_latex_steady_state_model model_comparison bvar_density "
    "bvar_forecast varexobs"
)
_COMMANDS = {
    *_DECLARATIONS,
    "predetermined_variables",
    "varobs",
    "estimation",
    "stoch_simul",
    *_IDLE_COMMANDS.split(),
    *_REFUSED,
} - _BLOCKS
# MATLAB that leaves the model alone, though it is a bare word, as a script's name is.
_HARMLESS = (
    "close clc clear clearvars format tic toc figure hold grid axis box warning addpath diary "
    "more pause drawnow save cd pkg dbstop "
    "else elseif case otherwise catch global disp legend write_latex_parameter_table write_latex_definitions "
    "write_latex_prior_table collect_latex_files"
)
_MEDDLING = re.compile(
    r"\b(set_param_value|set_shock_stderr_value|set_all_parameters|set_parameters|eval|evalin|evalc|assignin|run|feval)\b"
    r"|^(M_|estim_params_|bayestopt_|oo_\.(exo_)?steady_state)\b[^=]*=(?!=)|^\w+\.(prior|options|subsamples)\b|^(std|corr)\(.*\)\.prior"
    r"|^options_\.(order|lik_init|presample|prefilter|first_obs|nobs|loglinear|logdata|noconstant|diffuse_filter|qz_criterium"
    r"|prior_trunc|varobs|datafile|Harvey_scale_factor|endogenous_prior)\s*="
)


@dataclasses.dataclass
class ModFile:
    """`values` has the parameters' and MATLAB's helpers'. One that has none has, instead, the reason."""

    name: str
    kinds: dict[str, str] = dataclasses.field(default_factory=dict)
    values: dict[str, float | str] = dataclasses.field(default_factory=dict)
    predetermined: set[str] = dataclasses.field(default_factory=set)
    equations: list[Piece] = dataclasses.field(default_factory=list)
    is_linear: bool = False
    steady_state_model: list[Piece] | None = None
    initial: dict[str, float] = dataclasses.field(default_factory=dict)
    # By ("stderr", a), ("corr", a, b) or ("covariance", a, b).
    moments: dict[tuple[str, ...], float] = dataclasses.field(default_factory=dict)
    estimated: dict[tuple[str, ...], Estimated] = dataclasses.field(default_factory=dict)
    observed: list[str] = dataclasses.field(default_factory=list)
    trends: dict[str, Piece] = dataclasses.field(default_factory=dict)
    options: dict[str, str] = dataclasses.field(default_factory=dict)
    command: Statement | None = None
    # The names from which each value was worked out.
    derived: dict[str, set[str]] = dataclasses.field(default_factory=dict)
    # Why its data can have no likelihood.
    fault: str = ""
    notes: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)

    def named(self, kind: str) -> list[str]:
        return [name for name, own in self.kinds.items() if own == kind]

    def known(self, name: str, shift: int | None = 0) -> float:
        if isinstance(
            value := self.initial[name] if name in self.initial else self.values[name], str
        ):
            raise Unusable(value)
        return value

    def number(self, piece: Piece) -> float:
        with located(piece):
            return float(value_of(piece.tree(), self.known))

    def require(self, piece: Piece, name: str, *kinds: str) -> str:
        if self.kinds.get(name) not in kinds:
            raise piece.error(f"{name or 'this'} is not declared by {' or '.join(kinds)}")
        return name


@contextlib.contextmanager
def located(piece: Piece) -> Iterator[None]:
    try:
        yield
    except Unusable as error:
        raise piece.error(str(error)) from None
    except RecursionError:
        raise piece.error("this expression nests too deeply") from None


class _Reader:
    def __init__(self, name: str) -> None:
        self.file, self.parameters, self.skipped = ModFile(name), set[str](), list[Line]()
        # MATLAB's ifs and loops that are open.
        self.open: list[Line] = []

    def take(self, statement: Statement) -> None:
        kind, head, file = statement.kind, statement.head, self.file
        if kind in _REFUSED:
            raise head.error(f"seqpost does not support {_REFUSED[kind]}")
        if kind in ("matlab", "verbatim"):
            for piece in statement.body[0].split(";\n") if statement.body else [head]:
                for part in piece.split(","):
                    self.matlab(part)
        elif kind in _IDLE_COMMANDS.split() or kind in _IDLE_BLOCKS.split():
            return
        elif self.open and kind not in ("estimation", "stoch_simul"):
            raise head.error(
                f"this depends on MATLAB's {self.open[-1].text.split()[0]} at line "
                f"{self.open[-1].number}, which is never run"
            )
        elif kind == "=":
            self.assign(head)
        elif kind in _DECLARATIONS:
            options, rest = head.after_word().bracketed()
            if options:
                raise head.error(f"{kind}({next(iter(options))}) is not supported")
            for name in rest.symbols():
                if file.kinds.setdefault(name, kind) != kind:
                    raise head.error(f"{name} is already declared by {file.kinds[name]}")
                if kind == "parameters":
                    self.parameters.add(name)
                    file.values[name] = f"the parameter {name} is given no value"
        elif kind in ("varobs", "predetermined_variables"):
            names = [file.require(head, name, "var") for name in head.after_word().symbols()]
            if kind == "varobs" and len(set(names)) < len(names):
                raise head.error("varobs names a variable twice")
            file.observed, file.predetermined = (
                (names, file.predetermined)
                if kind == "varobs"
                else (file.observed, file.predetermined | {*names})
            )
        elif kind == "model":
            file.is_linear = "linear" in head.after_word().bracketed()[0]
            file.equations += statement.body
        elif kind == "steady_state_model":
            file.steady_state_model = list(statement.body)
        elif kind == "initval":
            file.initial = dict.fromkeys(
                (name for name, own in file.kinds.items() if own != "parameters"), 0.0
            )
            for piece in statement.body:
                _, name, tree = piece.tree("assignment")
                with located(piece):
                    file.initial[file.require(piece, name, *_DECLARATIONS[:3])] = float(
                        value_of(tree, file.known)
                    )
        elif kind == "shocks":
            self.shocks(statement)
        elif kind == "observation_trends":
            file.trends |= {
                file.require(piece, piece.word, "var"): piece.after_word()
                for piece in statement.body
            }
        elif kind in _OF_ESTIMATION:
            self.estimated(statement)

    def assign(self, piece: Piece) -> None:
        """A value that cannot be had is an error only if the model needs it."""
        name, used = piece.word, set[str]()

        def known(other: str, shift: int | None) -> float:
            used.update(self.file.derived.get(other, ()), [other])
            return self.file.known(other)

        try:
            self.file.values[name] = float(value_of(piece.tree("assignment")[2], known))
            self.file.derived[name] = used - {name}
        except (InputError, Unusable, RecursionError) as error:
            why = str(error).splitlines()[0].removeprefix(f"{piece.line.place}: ")
            self.file.values[name] = (
                f"{name} is set at {piece.line.place}, by what is not plain arithmetic: {why}"
            )
            self.skipped.append(piece.line)

    def matlab(self, piece: Piece) -> None:
        word, values = piece.word, self.file.values
        target = re.match(r"([^=<>~]*)=(?!=)", piece.masked)
        is_bare = word and not target and not piece.after_word().text.startswith(("(", "."))
        if word in ("if", "for", "while", "switch", "try"):
            self.open.append(piece.line)
        elif word in ("end", "endif", "endfor"):
            self.open = self.open[:-1]
        elif _MEDDLING.search(piece.masked) or (
            is_bare and word not in (*_HARMLESS.split(), "load", *values)
        ):
            raise piece.error(
                "this is no statement of Dynare's, and as MATLAB it could change the model. "
                "MATLAB is never run"
            )
        elif target and target[1].strip() == word and not self.open:
            return self.assign(piece)
        changed = (
            values.keys() - self.parameters
            if word == "load" and not target
            else _WORDS.findall(target[1])
            if target
            else []
        )
        for name in set(changed) - self.parameters:
            values[name] = f"{name} may be set at {piece.line.place}, by MATLAB, which is never run"
        self.skipped += [piece.line] * bool(piece.text)

    def shocks(self, statement: Statement) -> None:
        file, waiting = self.file, None
        key: tuple[str, ...]
        if "overwrite" in statement.head.after_word().bracketed()[0]:
            file.moments.clear()
        for piece in statement.body:
            word, (left, *right) = piece.word.lower(), piece.after_word().split("=")
            if word in ("periods", "values"):
                raise piece.error("deterministic shocks are not supported")
            if word == "stderr" and waiting:
                key, value = ("stderr", waiting), abs(file.number(piece.after_word()))
            elif (
                word in ("var", "corr")
                and 0
                < len(
                    names := [
                        file.require(piece, name, "var", "varexo", "varexo_det")
                        for name in left.symbols()
                    ]
                )
                <= 2
            ):
                waiting = names[0]
                if not right and len(names) == 1:
                    continue
                value = file.number(right[0]) if len(right) == 1 else math.nan
                kind = "corr" if word == "corr" else "covariance" if names[1:] else "stderr"
                key, value = (
                    key_of(file.kinds, piece, kind, names),
                    (math.sqrt(value) if value >= 0 else math.nan) if kind == "stderr" else value,
                )
            else:
                raise piece.error("syntax error: a shocks block has var, stderr and corr")
            if not math.isfinite(value):
                raise piece.error("this is no variance or correlation")
            for other in ["corr", "covariance"] * (len(key) > 2):
                file.moments.pop((other, *key[1:]), None)
            file.moments[key] = value

    def estimated(self, statement: Statement) -> None:
        file, options = self.file, statement.head.after_word().bracketed()[0]
        if "overwrite" in options:
            file.estimated.clear()
        for piece in statement.body:
            first, *fields = piece.split(",")
            kind = first.word.lower() if first.word.lower() in ("stderr", "corr") else ""
            names = (
                [
                    first.after_word().text,
                    *([fields.pop(0).text] if kind == "corr" and fields else []),
                ]
                if kind
                else [first.text]
            )
            names = [
                file.require(piece, name, *(("var", "varexo") if kind else ("parameters",)))
                for name in names
            ]
            key = key_of(file.kinds, piece, kind, names) if kind else (names[0],)
            if statement.kind == "estimated_params":
                if key in file.estimated:
                    raise piece.error("this is estimated twice")
                file.estimated[key] = estimated_from(
                    piece, " ".join([kind, ", ".join(names)]).strip(), fields, file.number
                )
                continue
            changed = ["initial"] if statement.kind.endswith("init") else ["lower", "upper"]
            if key not in file.estimated or len(fields) != len(changed):
                raise piece.error(
                    f"this must be an estimated parameter, and then its {' and '.join(changed)} value"
                )
            file.estimated[key] = file.estimated[key]._replace(
                **dict[str, Any](zip(changed, map(file.number, fields), strict=True))
            )


_WORDS = re.compile(r"(?<![\w.])[A-Za-z_]\w*")


def read(lines: list[Line], name: str) -> ModFile:
    scanner, reader = Scanner(lines), _Reader(name)
    file, has_estimation = reader.file, re.search(r"(?im)(^|;)\s*estimation\s*[(;]", scanner.masked)
    for statement in scanner.statements(_BLOCKS, _COMMANDS, reader.parameters):
        if not file.command or statement.kind in _OF_ESTIMATION:
            reader.take(statement)
        if statement.kind == ("estimation" if has_estimation else "stoch_simul"):
            if file.command:
                file.notes.append(
                    f"Only the first {statement.kind} command counts, at {file.command.head.line.place}."
                )
                break
            file.command, file.options = statement, statement.head.after_word().bracketed()[0]
            if has_estimation and len(re.findall(r"(?im)^\s*estimation\b", scanner.masked)) == 1:
                break
    if not file.equations:
        raise InputError(f"{lines[0].file if lines else name} has no model block")
    if file.command and (order := file.options.get("order", "1")) != "1":
        raise file.command.head.error(
            f"order={order} is not supported: models are solved to first order"
        )
    if file.command and not (has_estimation or "order" in file.options or file.is_linear):
        file.warnings.append(
            f"Dynare would take stoch_simul at {file.command.head.line.place} to second order. "
            "This is the first-order solution."
        )
    if reader.skipped:
        places = list(dict.fromkeys(line.place for line in reader.skipped))
        file.notes.append(
            f"Skipped {len(places):,} line{'s' * (len(places) > 1)} of MATLAB, first at {places[0]}."
        )
    return file
