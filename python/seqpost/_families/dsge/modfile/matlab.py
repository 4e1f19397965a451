"""The lines that Dynare leaves to MATLAB. Plain arithmetic is followed, and nothing is run."""

import re
from collections.abc import Callable

from seqpost._ground.errors import InputError

from .contents import usable
from .expressions import Unusable, value_of
from .lines import Budget, Line
from .statements import Piece, Statement
from .vocabulary import BLOCKS, COMMANDS, IDLE

_STATEMENTS = (BLOCKS | COMMANDS) - IDLE
_OPENING = ("if", "for", "parfor", "while", "switch", "try")
_CLOSING = ("end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch")
# These leave the model alone, though each is a bare word, as a script's name is.
_HARMLESS = frozenset(
    "close clc clear clearvars format tic toc figure hold grid axis box warning addpath diary "  # noqa: SIM905
    "more pause drawnow save cd pkg dbstop else elseif case otherwise catch global disp legend "
    "write_latex_parameter_table write_latex_definitions write_latex_prior_table "
    "collect_latex_files load".split()
)
_MEDDLING_CALL = re.compile(
    r"\b(set_param_value|set_shock_stderr_value|set_all_parameters|set_parameters|eval|evalin"
    r"|evalc|assignin|run|feval)\b|^\w+\.(prior|options|subsamples)\b|^(std|corr)\(.*\)\.prior"
)
_OPTIONS = (
    "order|lik_init|presample|prefilter|first_obs|nobs|loglinear|logdata|diffuse_filter|linear"
    "|qz_criterium|prior_trunc|varobs|datafile|dataset|Harvey_scale_factor|endogenous_prior"
    "|kalman_algo|steadystate|steadystate_flag|trend_coeffs|xls_sheet|xls_range|dsge_var"
    "|partial_information|heteroskedastic_filter|homotopy_mode|prior_restrictions"
)
_MEDDLING_TARGET = re.compile(
    rf"(?:^|[\s,\[])(?:(?:M_|estim_params_|bayestopt_|oo_\.(?:exo_)?steady_state"
    rf"|options_\.(?:{_OPTIONS}))\b|(?:options_|oo_)(?!\w|\.\w))"
)
_ASSIGNING = re.compile(r"(?<![=<>~!])=(?!=)|\+\+$|--$")
_NAMES = re.compile(r"(?<![\w.])[A-Za-z_]\w*")
_INDICES = re.compile(r"\([^()]*\)")


class Workspace:
    """MATLAB's variables. Dynare copies a parameter here when it sets one, but never copies it back."""

    def __init__(self, budget: Budget) -> None:
        self.budget = budget
        self.values: dict[str, float | str] = {}
        # The names from which each value was worked out.
        self.derivations: dict[str, frozenset[str]] = {}
        # The lines of the ifs and loops that have not yet ended.
        self.open: list[Line] = []
        self.skipped: list[Line] = []
        # Where each name was last assigned.
        self.places: dict[str, Piece] = {}

    def known(self, name: str) -> float:
        return usable(self.values[name])

    def assigned(
        self, piece: Piece, lookup: Callable[[str], float]
    ) -> tuple[float | str, frozenset[str]]:
        """The value of `name = ...`. One that cannot be had is an error only if the model needs it."""
        used = set[str]()

        def known(name: str, shift: int | None) -> float:
            used.add(name)
            return lookup(name)

        value: float | str
        try:
            value = float(value_of(piece.tree("assignment")[2], known))
        except (InputError, Unusable, RecursionError) as error:
            why = str(error).splitlines()[0].removeprefix(f"{piece.line.place}: ")
            value = (
                f"{piece.word} is set at {piece.line.place}, by what is not plain arithmetic: "
                f"{why[-300:]}"
            )
        earlier = [self.derivations.get(name, ()) for name in used]
        self.budget.spend(sum(map(len, earlier)) / 20, piece.line)
        return value, frozenset(used.union(*earlier) - {piece.word})

    def run(self, statement: Statement) -> None:
        whole = statement.body[0] if statement.body else statement.head
        # Comments are gone by now, so what a verbatim block's %{ hides cannot be told.
        is_sure = not any(line.text.strip() in ("%{", "#{") for line in whole.lines)
        for piece in whole.split(";,\n" if statement.body else ";,"):
            if piece.text:
                self.budget.spend(5, piece.line)
                self._take(piece, is_sure)

    def _take(self, piece: Piece, is_sure: bool) -> None:
        word, sign = piece.word, _ASSIGNING.search(piece.masked)
        before = piece.masked[: sign.start()] if sign else ""
        if before.count("(") > before.count(")") and word not in _OPENING:
            sign = None  # It only names an argument.
        target = _INDICES.sub(" ", before) if sign else ""
        self.require_harmless(piece, target)
        if word in _OPENING:
            self.open.append(piece.line)
        elif word in _CLOSING:
            del self.open[-1:]
        changed = _NAMES.findall(target)
        self.places |= dict.fromkeys(changed, piece)
        if sign and before.strip() == word and is_sure and not self.open:
            self.values[word], self.derivations[word] = self.assigned(piece, self.known)
            if not isinstance(self.values[word], str):
                return
        else:
            if word == "load" and not sign:
                changed = list(self.values)
                self.budget.spend(len(changed) / 10, piece.line)
            for name in changed:
                self.values[name] = (
                    f"{name} may be set at {piece.line.place}, by MATLAB, which is never run"
                )
        self.skipped.append(piece.line)

    def require_harmless(self, piece: Piece, target: str) -> None:
        word, rest = piece.word, piece.after_word().text
        if word.lower() == "sigma_e" and re.match(r"=\s*\[", rest):
            raise piece.error(
                "Sigma_e sets the shocks' covariance in Dynare 5, and nothing in Dynare 6. "
                "Use a shocks block"
            )
        if word.lower() in _STATEMENTS and not target and word not in self.values:
            raise piece.error(
                f"Dynare gives this whole line to MATLAB, so {word} needs a line of its own"
            )
        is_script = word and not target and not rest.startswith(("(", "."))
        is_known = word in _HARMLESS or word in self.values or word in (*_OPENING, *_CLOSING)
        if (
            _MEDDLING_CALL.search(piece.masked)
            or _MEDDLING_TARGET.search(target)
            or (is_script and not is_known)
        ):
            raise piece.error(
                "this is no statement of Dynare's, and as MATLAB it could change the model. "
                "MATLAB is never run"
            )
