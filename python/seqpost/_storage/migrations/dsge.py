"""Rewrites the model file in a DSGE fit of format 3, so that today's reader gives it its old meaning.

Such a fit keeps its file's text, and its draws belong to the model that was then made of it. That
reading differed from Dynare's, which today's follows. Each difference is undone in the text:

- No command ran or passed on its options, so all but the main one go, as do MATLAB's side effects.
- A statement could follow MATLAB on its line, and MATLAB's arithmetic could set a parameter or read
  a variable. So each statement gets a line of its own, and `initval` is repeated for MATLAB.
- `initval` first set everything to zero.
- A `corr` followed the last variances, and each `estimated_params` added to those before it. So the
  blocks of each kind are merged.
- Blocks that prepare an estimation counted after the main command too, unless that was the file's
  only `estimation`.
- The steady state did not have to solve an equation that is tagged dynamic.
"""

import bisect
import re
from collections.abc import Iterator
from typing import NamedTuple

from seqpost._ground.types import Tree
from seqpost._priors.terms import Term

_DECLARATIONS = ("var", "varexo", "varexo_det", "parameters", "predetermined_variables")
_COMMANDS = (*_DECLARATIONS, "varobs", "estimation", "stoch_simul")
_AMENDMENTS = ("estimated_params_init", "estimated_params_bounds", "observation_trends")
_BLOCK = re.compile(
    "model|steady_state_model|initval|shocks|estimated_params(_init|_bounds)?|observation_trends"
    # Those that follow had no effect.
    "|histval|shock_groups|conditional_forecast_paths|svar_identification|matched_moments|epilogue"
    "|init2shocks|osr_params_bounds|generate_irfs|homotopy_setup|endval|mshocks|optim_weights"
)
_OPENING_WORDS = ("if", "for", "parfor", "while", "switch", "try")
_CLOSING_WORDS = ("end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch")
_BUILT_IN = re.compile(
    "(?i)exp|log|ln|log10|sqrt|cbrt|abs|sign|sin|cos|tan|tanh|atan|asin|acos|max|min|normcdf"
    "|normpdf|erf|steady_state|inf|nan|pi"
)
# These options meant what they mean now. `_rewrite_options` deals with two more.
_UNCHANGED_OPTION = re.compile(
    "first_obs|nobs|presample|prefilter|loglinear|logdata|lik_init|qz_criterium|prior_trunc|xls_sheet"
)
_COMMENT_OR_STRING = re.compile(
    r"""(/\*.*?(?:\*/|\Z)|(?://|%)[^\n]*)|(?<![\w)\]}'.])'[^'\n]*'|"[^"\n]*"|\$[^$\n]*\$""",
    re.DOTALL,
)
_NAME = re.compile(r"(?<![\w.])[A-Za-z_]\w*")
_EQUALS = re.compile(r"(?<![=<>!])=(?!=)")


class _Statement(NamedTuple):
    """A statement on one line, without its semicolon. `masked` has its strings hidden."""

    file: str
    number: int
    text: str
    masked: str
    kind: str = "matlab"
    body: tuple["_Statement", ...] = ()

    def line(self, text: str | None = None) -> list[object]:
        """Returns a stored line, of this statement or of another text in its place."""
        return [self.file, self.number, f"{self.text if text is None else text};"]

    def lines(self) -> list[list[object]]:
        """Returns the stored lines of a block."""
        return [self.line(), *(inner.line() for inner in self.body), self.line("end")]

    def options(self) -> dict[str, str]:
        """Returns the text of each option's value, by name. A bare name stands for 1."""
        options = {}
        for match in re.finditer(r"[(,]\s*(\w+)\s*(?:=([^,()]*))?(?=[,)])", self.masked):
            value = self.text[match.start(2) : match.end(2)] if match[2] else "1"
            options[match[1].lower()] = value.strip()
        return options


def upgrade_dsge(model: Tree) -> None:
    """Changes a stored DSGE model in place."""
    options = model["options"]
    statements, command = _statements_that_counted(_Scanner(options["lines"]))
    lines = _rewrite_model(statements) + _rewrite_values(statements) + _merge_estimated(statements)
    given = command.options() if command else {}
    if command:
        kept = [
            f"{key}={value}" for key, value in given.items() if _UNCHANGED_OPTION.fullmatch(key)
        ]
        lines.append(command.line(f"{command.kind}({', '.join(['order=1', *kept])})"))
    options["lines"] = lines
    model["warnings"] += _rewrite_options(given, options["changes"])
    model["warnings"] += _warn_of_negative_sds(model, lines)


class _Scanner:
    """Splits the text into statements, where format 3 did."""

    def __init__(self, lines: list[list[object]]) -> None:
        def blank(match: re.Match[str], hide_strings: bool) -> str:
            if match[1]:
                return re.sub(r"[^\n]", " ", match[0])
            return "'" + "_" * (len(match[0]) - 2) + "'" if hide_strings else match[0]

        self.lines = lines
        self.raw = "\n".join(str(text).replace("\n", " ") for _, _, text in lines)
        self.text = _COMMENT_OR_STRING.sub(lambda match: blank(match, False), self.raw)
        self.masked = _COMMENT_OR_STRING.sub(lambda match: blank(match, True), self.raw)
        self.line_ends = [match.start() for match in re.finditer("\n", self.raw)]
        self.parameters = set[str]()

    def statements(self) -> Iterator[_Statement]:
        position = 0
        while match := re.compile(r"(?=[^\s;,])(\w*)\s*(.?)").search(self.masked, position):
            begin, kind, following = match.start(), match[1].lower(), match[2]
            if match[1] in self.parameters and following == "=":
                position = self.masked.index(";", begin)
                yield self._statement(begin, position)._replace(kind="=")
            elif kind == "verbatim" and following == ";":
                end = re.compile(r"(?im)^[ \t]*end[ \t]*;").search(self.masked, begin)
                assert end is not None
                # With a block comment in it, nothing that it set was taken as known.
                if not re.search(r"(?m)^\s*[%#]\{\s*$", self.raw[begin : end.start()]):
                    yield from self._matlab_between(match.end(), end.start())
                position = end.end()
            elif _BLOCK.fullmatch(kind) and following in ("(", ";"):
                block, position = self._block(begin)
                yield block._replace(kind=kind)
            elif kind in _COMMANDS and following not in ("=", "."):
                position = self.masked.index(";", begin)
                command = self._statement(begin, position)._replace(kind=kind)
                if kind == "parameters":
                    self.parameters.update(_declared_names(command))
                yield command
            else:
                position = self._end_of_matlab(begin)
                yield self._statement(begin, position)

    def _statement(self, begin: int, end: int) -> _Statement:
        file, number, _ = self.lines[bisect.bisect_left(self.line_ends, begin)]
        text, masked = (whole[begin:end].replace("\n", " ") for whole in (self.text, self.masked))
        return _Statement(str(file), int(str(number)), text, masked)

    def _block(self, begin: int) -> tuple[_Statement, int]:
        """Returns the block that begins here, and where it ends."""
        pieces = []
        for match in re.compile(r"[^\s;][^;]*").finditer(self.masked, begin):
            if match[0].strip().lower() == "end":
                break
            pieces.append(self._statement(*match.span()))
        return pieces[0]._replace(body=tuple(pieces[1:])), match.end()

    def _matlab_between(self, begin: int, end: int) -> Iterator[_Statement]:
        while match := re.compile(r"[^\s;,]").search(self.masked, begin, end):
            begin = self._end_of_matlab(match.start())
            yield self._statement(match.start(), begin)

    def _end_of_matlab(self, begin: int) -> int:
        """Returns the first separator outside brackets, or the line's end if they never close."""
        depth = 0
        for match in re.compile(r"[][(){};,\n]|\Z").finditer(self.masked, begin):
            if match[0] in ("(", "[", "{"):
                depth += 1
            elif match[0] in (")", "]", "}"):
                depth -= 1
            elif depth <= 0:
                return match.start()
        return (self.masked + "\n").index("\n", begin)


def _declared_names(declaration: _Statement) -> list[str]:
    return _NAME.findall(re.sub(r"'_*'|\([^()]*\)", " ", declaration.masked))[1:]


def _statements_that_counted(scanner: _Scanner) -> tuple[list[_Statement], _Statement | None]:
    """Returns those that made the model, and the main command."""
    has_estimation = re.search(r"(?im)(?:^|;)[ \t]*estimation\s*[(;]", scanner.masked)
    main_kind = "estimation" if has_estimation else "stoch_simul"
    is_only = has_estimation and len(re.findall(r"(?im)^[ \t]*estimation\b", scanner.masked)) == 1
    statements: list[_Statement] = []
    command = None
    for statement in scanner.statements():
        if statement.kind == main_kind:
            if command or is_only:
                return statements, command or statement
            command = statement
        elif not command or statement.kind in ("varobs", "estimated_params", *_AMENDMENTS):
            statements.append(statement)
    return statements, command


def _rewrite_model(statements: list[_Statement]) -> list[list[object]]:
    """Returns the declarations and the equations, and the last `varobs` and `steady_state_model`."""
    lines = [statement.line() for statement in statements if statement.kind in _DECLARATIONS]
    last = {statement.kind: statement for statement in statements}
    if "varobs" in last:
        lines.append(last["varobs"].line())
    if "steady_state_model" in last:
        lines += last["steady_state_model"].lines()
    for block in statements:
        if block.kind == "model":
            lines += block._replace(body=tuple(map(_without_check, block.body))).lines()
    return lines


def _without_check(equation: _Statement) -> _Statement:
    """Takes its steady residual from an equation that is tagged dynamic. No derivative changes."""
    tags = re.match(r"\[[^]]*\bdynamic\b[^]]*\]", equation.masked, re.IGNORECASE)
    if not tags:
        return equation
    residual = " - ".join(f"({side})" for side in _EQUALS.split(equation.text[tags.end() :]))
    text = f"{equation.text[: tags.end()]} {residual} = STEADY_STATE({residual})"
    return equation._replace(text=text)


def _rewrite_values(statements: list[_Statement]) -> list[list[object]]:
    """Returns the assignments and `initval` blocks in order, and then one block of shocks."""
    variables, known = list[str](), set[str]()
    for statement in statements:
        if statement.kind in _DECLARATIONS:
            known.update(_declared_names(statement))
        if statement.kind in ("var", "varexo", "varexo_det"):
            variables += _declared_names(statement)

    lines: list[list[object]] = []
    moments: dict[frozenset[str], list[object]] = {}
    open_blocks = 0  # MATLAB's ifs and loops, inside which nothing was followed.
    for statement in statements:
        word = re.split(r"\W", statement.masked)[0]
        if statement.kind == "matlab" and word in _OPENING_WORDS:
            open_blocks += 1
        elif statement.kind == "matlab" and word in _CLOSING_WORDS:
            open_blocks = max(open_blocks - 1, 0)
        elif open_blocks:
            continue
        elif statement.kind == "=" or _is_arithmetic(statement, known):
            lines.append(statement.line())
            known.add(word)
        elif statement.kind == "initval":
            assignments = [statement.line(f"{name} = 0") for name in variables]
            assignments += [assignment.line() for assignment in statement.body]
            lines += [statement.line(), *assignments, statement.line("end"), *assignments]
        elif statement.kind == "shocks":
            _set_aside_moments(statement, lines, moments)
    first = statements[0]
    return [*lines, first.line("shocks"), *moments.values(), first.line("end")]


def _is_arithmetic(statement: _Statement, known: set[str]) -> bool:
    """Whether this is a line of MATLAB that assigns plain arithmetic on these names."""
    match = re.fullmatch(r"[A-Za-z_]\w*\s*=(?!=)([-+*/^()<>=!,.\w\s]+)", statement.masked)
    if statement.kind != "matlab" or not match or re.search(r"\.\.|\.[*/^]|[A-Za-z_]\.", match[1]):
        return False
    return all(name in known or _BUILT_IN.fullmatch(name) for name in _NAME.findall(match[1]))


def _set_aside_moments(
    block: _Statement, lines: list[list[object]], moments: dict[frozenset[str], list[object]]
) -> None:
    """Adds a block's entries to `moments`, by their names. A new parameter keeps each value."""
    if "overwrite" in block.options():
        moments.clear()
    subject = ""
    for entry in block.body:
        if entry.text.lower().startswith("stderr"):
            opening, value = f"{subject}; stderr", entry.text[len("stderr") :]
        else:
            subject, _, value = entry.text.partition("=")
            opening = f"{subject} ="
        if value:
            name = f"format_3_moment_{len(lines)}"
            lines += [entry.line(f"parameters {name}"), entry.line(f"{name} = {value}")]
            moments[frozenset(_NAME.findall(subject)[1:])] = entry.line(f"{opening} {name}")


def _merge_estimated(statements: list[_Statement]) -> list[list[object]]:
    """Returns one `estimated_params` block, and then the blocks that amend it or give trends."""
    estimated: tuple[_Statement, ...] = ()
    amendments: list[_Statement] = []
    for block in statements:
        if block.kind == "estimated_params" and "overwrite" in block.options():
            estimated = block.body
            amendments = [other for other in amendments if other.kind == "observation_trends"]
        elif block.kind == "estimated_params":
            estimated += block.body
        elif block.kind in _AMENDMENTS:
            amendments.append(block)
    merged = statements[0]._replace(text="estimated_params", body=estimated)
    return [line for block in [merged, *amendments] for line in block.lines()]


def _rewrite_options(in_file: dict[str, str], overrides: Tree) -> list[str]:
    """Adds overrides that keep two options' meaning, and returns a warning if a third's is lost."""
    given = in_file | overrides

    def is_on(name: str) -> bool:
        return bool(int(given.get(name) or 0))

    if is_on("noconstant"):
        overrides["noconstant"] = True  # In a file it now has no effect.
    if is_on("diffuse_filter"):
        # This gives the same start, and goes on checking the steady state.
        overrides |= {"diffuse_filter": None, "lik_init": 3}
    is_stationary = not is_on("diffuse_filter") and int(given.get("lik_init") or 1) == 1
    if is_stationary or float(given.get("qz_criterium") or 2) > 1:
        return []
    return [
        "When this fit was made, its qz_criterium ruled out unit roots. With its start they now "
        "count as stable, as in Dynare. Fit the model again before you update it."
    ]


def _warn_of_negative_sds(model: Tree, lines: list[list[object]]) -> list[str]:
    """Returns a warning if a negative stderr could turn a correlation round, as it no longer can."""
    texts = [str(text).lstrip() for _, _, text in lines]
    correlations = " ".join(text for text in texts if re.match(r"(?i)corr\b", text))
    correlated = {f"stderr {name}" for name in _NAME.findall(correlations)}
    for term in map(Term.from_tree, model["prior"]["terms"]):
        if correlated & set(term.names) and term.is_scalar and term.support[0] < 0:
            return [
                f"When this fit was made, a negative {term.names[0]} turned its correlations "
                "round. Its sign now means nothing, as in Dynare. If any draw of it is negative, "
                "fit the model again."
            ]
    return []
