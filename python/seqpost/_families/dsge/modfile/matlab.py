"""Follows the lines that Dynare leaves to MATLAB, without running any.

Plain arithmetic is evaluated. Any other assignment leaves its target unknown, which is an error only
if the model needs it. A line that could change the model behind our back is refused.
"""

import re
from collections.abc import Callable

from seqpost._ground.errors import InputError

from .expressions import NoValue, ValueOrReason, evaluate, require_value
from .lines import Budget, Line
from .statements import Piece, Statement
from .vocabulary import BLOCKS, COMMANDS, IGNORED

_EFFECTIVE_STATEMENTS = (BLOCKS | COMMANDS) - IGNORED
_OPENING_WORDS = ("if", "for", "parfor", "while", "switch", "try")
_CLOSING_WORDS = ("end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch")
# A bare word usually runs a script, which could do anything. These are known to leave the model alone.
_HARMLESS_WORDS = frozenset(
    "close clc clear clearvars format tic toc figure hold grid axis box warning addpath diary "  # noqa: SIM905
    "more pause drawnow save cd pkg dbstop else elseif case otherwise catch global disp legend "
    "write_latex_parameter_table write_latex_definitions write_latex_prior_table "
    "collect_latex_files load".split()
)
# These calls set a parameter or a prior, or run code that we cannot see.
_CALL_THAT_CHANGES_THE_MODEL = re.compile(
    r"\b(set_param_value|set_shock_stderr_value|set_all_parameters|set_parameters|eval|evalin"
    r"|evalc|assignin|run|feval)\b|^\w+\.(prior|options|subsamples)\b|^(std|corr)\(.*\)\.prior"
)
# These fields of Dynare's `options_` change the solution or the likelihood.
_EFFECTIVE_OPTIONS = (
    "order|lik_init|presample|prefilter|first_obs|nobs|loglinear|logdata|diffuse_filter|linear"
    "|qz_criterium|prior_trunc|varobs|datafile|dataset|Harvey_scale_factor|endogenous_prior"
    "|kalman_algo|steadystate|steadystate_flag|trend_coeffs|xls_sheet|xls_range|dsge_var"
    "|partial_information|heteroskedastic_filter|homotopy_mode|prior_restrictions"
)
# An assignment to one of these changes Dynare's own record of the model, or replaces it whole.
_TARGET_THAT_CHANGES_THE_MODEL = re.compile(
    rf"(?:^|[\s,\[])(?:(?:M_|estim_params_|bayestopt_|oo_\.(?:exo_)?steady_state"
    rf"|options_\.(?:{_EFFECTIVE_OPTIONS}))\b|(?:options_|oo_)(?!\w|\.\w))"
)
_ASSIGNMENT_SIGN = re.compile(r"(?<![=<>~!])=(?!=)|\+\+$|--$")
_VARIABLE_NAME = re.compile(r"(?<![\w.])[A-Za-z_]\w*")
_INDEX = re.compile(r"\([^()]*\)")

# The budget is charged this for each statement of MATLAB.
_STEPS_FOR_A_STATEMENT = 5


class Workspace:
    """MATLAB's variables. Dynare copies a parameter here when it sets one, but never copies it back."""

    def __init__(self, budget: Budget) -> None:
        self.budget = budget
        self.values: dict[str, ValueOrReason] = {}
        # For each value, the names from which it was worked out.
        self.derived_from: dict[str, frozenset[str]] = {}
        # For each name, the statement of MATLAB that last assigned to it.
        self.assigned_at: dict[str, Piece] = {}
        # The first lines of the ifs and the loops that have not yet ended.
        self.open_blocks: list[Line] = []
        self.skipped_lines: list[Line] = []

    def value(self, name: str) -> float:
        return require_value(self.values[name])

    def assign(self, piece: Piece, lookup: Callable[[str], float]) -> None:
        """Follows `name = expression`. If it is not plain arithmetic, the name keeps the reason."""
        name = piece.word
        used = set[str]()

        def recording_lookup(other: str, shift: int | None) -> float:
            used.add(other)
            return lookup(other)

        try:
            _, expression = piece.parse_assignment()
            self.values[name] = float(evaluate(expression, recording_lookup))
        except (InputError, NoValue, RecursionError) as error:
            why = str(error).splitlines()[0].removeprefix(f"{piece.line.place}: ")
            self.values[name] = (
                f"{name} is set at {piece.line.place}, by what is not plain arithmetic: "
                f"{why[-300:]}"
            )
            self.skipped_lines.append(piece.line)
        indirectly_used = [self.derived_from.get(other, ()) for other in used]
        self.budget.spend(sum(map(len, indirectly_used)) / 20, piece.line)
        self.derived_from[name] = frozenset(used.union(*indirectly_used) - {name})

    def follow(self, statement: Statement) -> None:
        """Follows one line of MATLAB, or a whole verbatim block."""
        if statement.kind == "verbatim":
            code, separators = statement.body[0], ";,\n"
        else:
            code, separators = statement.head, ";,"
        # The marks of a block comment have been blanked by now, so we cannot tell what it hides.
        may_be_comment = any(line.text.strip() in ("%{", "#{") for line in code.lines)
        for piece in code.split(separators):
            if piece.text:
                self.budget.spend(_STEPS_FOR_A_STATEMENT, piece.line)
                self._follow_statement(piece, may_be_comment)

    def _follow_statement(self, piece: Piece, may_be_comment: bool) -> None:
        """Evaluates a plain assignment. Any other statement leaves what it sets unknown."""
        word, left_side = piece.word, _left_side(piece)
        target = _INDEX.sub(" ", left_side or "")
        self._require_harmless(piece, target)
        if word in _OPENING_WORDS:
            self.open_blocks.append(piece.line)
        elif word in _CLOSING_WORDS and self.open_blocks:
            self.open_blocks.pop()

        changed_names = _VARIABLE_NAME.findall(target)
        self.assigned_at |= dict.fromkeys(changed_names, piece)
        surely_runs = not may_be_comment and not self.open_blocks
        if surely_runs and left_side is not None and left_side.strip() == word:
            self.assign(piece, self.value)
            return

        if word == "load" and left_side is None:
            changed_names = list(self.values)  # The file could hold any of them.
            self.budget.spend(len(changed_names) / 10, piece.line)
        for name in changed_names:
            self.values[name] = (
                f"{name} may be set at {piece.line.place}, by MATLAB, which is never run"
            )
        self.skipped_lines.append(piece.line)

    def _require_harmless(self, piece: Piece, target: str) -> None:
        """Refuses a statement that could change the model. `target` is what it assigns to, if any."""
        word, rest = piece.word, piece.after_word().text
        if word.lower() == "sigma_e" and re.match(r"=\s*\[", rest):
            raise piece.error(
                "Sigma_e sets the shocks' covariance in Dynare 5, and nothing in Dynare 6. "
                "Use a shocks block"
            )
        if word.lower() in _EFFECTIVE_STATEMENTS and not target and word not in self.values:
            raise piece.error(
                f"Dynare gives this whole line to MATLAB, so {word} needs a line of its own"
            )
        is_bare_word = word and not target and not rest.startswith(("(", "."))
        is_known_word = (
            word in _HARMLESS_WORDS
            or word in self.values
            or word in (*_OPENING_WORDS, *_CLOSING_WORDS)
        )
        if (
            (is_bare_word and not is_known_word)
            or _CALL_THAT_CHANGES_THE_MODEL.search(piece.masked)
            or _TARGET_THAT_CHANGES_THE_MODEL.search(target)
        ):
            raise piece.error(
                "this is no statement of Dynare's, and as MATLAB it could change the model. "
                "MATLAB is never run"
            )


def _left_side(piece: Piece) -> str | None:
    """Returns the text before a statement's assignment sign, or None if it assigns nothing."""
    sign = _ASSIGNMENT_SIGN.search(piece.masked)
    if sign is None:
        return None
    left_side = piece.masked[: sign.start()]
    is_in_brackets = left_side.count("(") > left_side.count(")")
    if is_in_brackets and piece.word not in _OPENING_WORDS:
        return None  # The sign only names an argument, as in plot(x, LineWidth=2).
    return left_side
