"""Splits a formula into its outcome, terms, offsets and group terms, by formulaic's parser."""

import ast
import contextlib
import itertools
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

from seqpost._ground.errors import InputError

from .expressions import CODERS, column_of, parsed

# Expanding a formula forms this many products of terms at most, which takes a few seconds.
_MOST_PRODUCTS = 200_000
# While the rest is parsed, a group term goes by this name and its number.
_GROUP = "$group"
_ALONE = "a group term stands alone in brackets, as in y ~ x + (1 | g)"


class GroupTerm(NamedTuple):
    """(effects | factors). Each factor is the combination of some variables."""

    effects: str
    factors: list[list[str]]
    is_correlated: bool


class Parts(NamedTuple):
    """A term is the list of the expressions that it multiplies."""

    outcome: str
    # What cbind() or Surv() gives beside the outcome: an expression for "trials" or for "event".
    extras: dict[str, str]
    terms: list[list[str]]
    offset: str | None
    # What is in the brackets of each group term.
    groups: list[str]
    # The bare names on the right, even those that are only subtracted, and those raised to a power.
    names: list[str]
    powers: list[str]


@contextlib.contextmanager
def explaining(formula: str) -> Iterator[None]:
    """A formula is its user's code, so any failure in it is an error in the input."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        reason = (str(error) or repr(error)).splitlines()[0]
        raise InputError(f"the formula {formula!r} cannot be used: {reason}") from error


def split(formula: Any, columns: Iterable[Any], reserved: Collection[str] = ()) -> Parts:
    """A dot stands for the columns that are neither `reserved`, nor the outcome, nor a group."""
    with explaining(formula):
        left, right = _sides(formula)
        right, groups = _without_groups(_in_python(right))
        columns = list(map(str, columns))
        outcome, extras = (left, {}) if left in columns else _outcome(left)
        grouping = [name for text in groups for names in group_term(text).factors for name in names]
        taken = {*reserved, *grouping, *columns_in([outcome, *extras.values()], columns)}
        terms = expand(right, [name for name in columns if name not in taken])
        terms, kept_groups, offsets = _sorted_out(terms, groups)
        tokens = _tokens(right)
        written = {ast.dump(parsed(t.token)) for t in tokens if _is_offset(t.token)}
        if len(offsets) < len(written):
            raise InputError("an offset cannot be subtracted; write + offset(-x)")
    names = [t.token for t in tokens if _is_name(t) and not t.token.startswith(_GROUP)]
    powers = [
        name.token
        for name, following in itertools.pairwise(tokens)
        if _is_name(name) and following.token in ("**", "^")
    ]
    return Parts(outcome, extras, terms, " + ".join(offsets) or None, kept_groups, names, powers)


def group_term(text: str) -> GroupTerm:
    """From what is in its brackets. As in lme4, a/b is a, and then b within a."""
    bars = [token for token in _tokens(text) if _is_operator(token, "|")]
    effects, grouping = text[: bars[0].source_start], text[bars[0].source_end + 1 :]
    if (
        len(bars) > 1
        or bars[0].token not in ("|", "||")
        or not (effects.strip() and grouping.strip())
    ):
        raise InputError(
            f"a group term looks like (1 | g), (1 + x | g) or (1 + x || g), not ({text})"
        )
    factors = [
        [coded_column(factor) or factor for factor in term]
        for term in expand(grouping, [])
        if term != ["1"]
    ]
    if not factors:
        raise InputError(f"({text}) names nothing to group by")
    return GroupTerm(effects.strip(), factors, bars[0].token == "|")


def expand(right: str, available: list[str]) -> list[list[str]]:
    """The terms of a right side. A dot stands for the `available` columns."""
    import formulaic
    from formulaic.parser import DefaultFormulaParser

    if _products(DefaultFormulaParser().get_ast(right), len(available)) > _MOST_PRODUCTS:
        raise InputError(
            f"expanding the formula takes more products of terms than the limit, {_MOST_PRODUCTS:,}"
        )
    found = formulaic.Formula(right, _context={"__formulaic_variables_available__": available})
    return [[factor.expr for factor in term.factors] for term in found]


def nodes_of(text: str) -> list[ast.AST]:
    """Every node of an expression. A column's name that is no valid Python has none."""
    try:
        return list(ast.walk(parsed(text)))
    except SyntaxError:
        return []


def columns_in(texts: Iterable[str], columns: Iterable[Any]) -> list[str]:
    """Those of the columns that the expressions read, in the columns' order."""
    columns, named = list(columns), set[str | None]()
    known = set(columns)
    for text in texts:
        nodes = [] if text in known else nodes_of(text)
        called = [node.func for node in nodes if isinstance(node, ast.Call)]
        named |= {text, *(column_of(node) for node in nodes if node not in called)}
    return [name for name in columns if name in named]


def coded_column(text: str) -> str | None:
    """The g of C(g) or factor(g)."""
    match nodes_of(text)[:1]:
        case [ast.Call(ast.Name(coder), [first, *_])] if coder in CODERS:
            return column_of(first)
    return None


def lags_in(texts: Iterable[str]) -> list[ast.Call]:
    return [
        node
        for text in texts
        for node in nodes_of(text)
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "lag"
    ]


def lag_unit(texts: Iterable[str]) -> list[str]:
    """The columns that the lags' by= names."""
    found = {
        tuple(
            column_of(part) or ast.literal_eval(part)
            for part in getattr(keyword.value, "elts", [keyword.value])
        )
        for lag in lags_in(texts)
        for keyword in lag.keywords
        if keyword.arg == "by"
    }
    if len(found) > 1:
        raise InputError("every lag() in a formula must have the same by=")
    return list(next(iter(found), ()))


def _tokens(text: str) -> list[Any]:
    from formulaic.parser.algos import tokenize

    return list(tokenize(text))


def _is_name(token: Any) -> bool:
    return bool(token.kind is token.Kind.NAME)


def _is_operator(token: Any, symbol: str) -> bool:
    """Neighbouring operators make one token, as in "~-"."""
    return token.kind is token.Kind.OPERATOR and symbol in token.token


def _sides(formula: Any) -> tuple[str, str]:
    tildes, depth = [], 0
    # The left side is arithmetic, where % is a remainder. To formulaic it would open a quotation.
    for token in _tokens(formula.replace("%", "*")) if isinstance(formula, str) else []:
        if token.kind is token.Kind.CONTEXT:
            depth += 1 if token.token in "([" else -1
        elif _is_operator(token, "~") and not depth:
            tildes.append(formula.index("~", token.source_start))
    if len(tildes) != 1 or not formula[: tildes[0]].strip():
        raise InputError(f"the formula must look like 'y ~ x1 + x2', not {formula!r}")
    return formula[: tildes[0]].strip(), formula[tildes[0] + 1 :].strip() or "1"


def _in_python(right: str) -> str:
    """R's as.factor() starts with a keyword of Python's, so it becomes factor()."""
    for token in reversed(_tokens(right)):
        if right.startswith("as.factor(", start := token.source_start):
            right = right[:start] + right[start:].removeprefix("as.")
    return right


def _without_groups(right: str) -> tuple[str, list[str]]:
    """The text with a name in place of each bracket that holds a bar, and what those brackets hold."""
    opened, barred, groups, pieces, done = list[int](), set[int](), list[str](), list[str](), 0
    for token in _tokens(right):
        if _is_operator(token, "|"):
            if not opened or barred - {opened[-1]}:
                raise InputError(_ALONE)
            barred = {opened[-1]}
        elif token.kind is token.Kind.CONTEXT and token.token in "([":
            opened.append(token.source_start)
        elif token.kind is token.Kind.CONTEXT and opened and (start := opened.pop()) in barred:
            if start < done:
                raise InputError(_ALONE)
            pieces += [right[done:start], f"`{_GROUP}{len(groups)}`"]
            groups.append(right[start + 1 : token.source_start])
            barred, done = set(), token.source_start + 1
    return "".join([*pieces, right[done:]]), groups


def _is_offset(text: str) -> bool:
    match nodes_of(text)[:1]:
        case [ast.Call(ast.Name("offset"), [_], [])]:
            return True
    return False


def _sorted_out(
    terms: list[list[str]], groups: list[str]
) -> tuple[list[list[str]], list[str], list[str]]:
    """The ordinary terms, the group terms, and the offsets' expressions."""
    by_name = {f"{_GROUP}{number}": text for number, text in enumerate(groups)}
    ordinary, kept_groups, offsets = [], [], []
    for term in terms:
        if any(factor in by_name for factor in term):
            if len(term) > 1:
                raise InputError(_ALONE)
            kept_groups.append(by_name[term[0]])
        elif any(map(_is_offset, term)):
            if len(term) > 1:
                raise InputError("an offset has no coefficient, so it cannot be in an interaction")
            offsets.append(term[0].removeprefix("offset"))
        else:
            ordinary.append(term)
    if len(kept_groups) < len(groups):
        raise InputError("a group term cannot be subtracted; leave it out")
    return ordinary, kept_groups, offsets


def _outcome(left: str) -> tuple[str, dict[str, str]]:
    """R writes a binomial outcome as cbind(successes, failures), and a time as Surv(time, event)."""
    match nodes_of(left)[:1]:
        case [ast.Call(ast.Name("cbind"), [successes, failures], [])]:
            trials: ast.expr = ast.BinOp(successes, ast.Add(), failures)
            # In cbind(k, n - k) the trials are n, which new rows can give without an outcome.
            match failures:
                case ast.BinOp(total, ast.Sub(), part) if ast.dump(part) == ast.dump(successes):
                    trials = total
            return _text(successes), {"trials": _text(trials)}
        case [ast.Call(ast.Name("cbind"))]:
            raise InputError(f"cbind() takes the successes and the failures, unlike {left}")
        case [ast.Call(ast.Name("Surv"), args, keywords)]:
            given = dict(zip(("time", "event", "third"), args, strict=False))
            given |= {str(keyword.arg): keyword.value for keyword in keywords}
            if len(given) < len(args) + len(keywords) or given.keys() - {"event"} != {"time"}:
                raise InputError(
                    f"Surv() takes a time and an event, unlike {left}: only right censoring is modelled"
                )
            return _text(given.pop("time")), {name: _text(node) for name, node in given.items()}
    return left, {}


def _text(node: ast.expr) -> str:
    is_quoted = isinstance(node, ast.Call) and (name := column_of(node))
    return f"`{name}`" if is_quoted else ast.unparse(node)


def _products(tree: Any, available: int) -> int:
    """The most products of terms that any step of an expansion forms, or some number over the limit."""
    nodes = [tree]
    for node in nodes:  # Not by recursion, since a long sum makes a deep tree.
        nodes.extend(getattr(node, "args", ()))
    counts: dict[int, int] = {}
    for node in reversed(nodes):
        sizes = [counts[id(part)] for part in getattr(node, "args", ())]
        match node.operator.symbol if hasattr(node, "operator") else None, sizes:
            case ".", _:
                count = available
            case ":", [left, right]:
                count = left * right
            case "*", [left, right]:
                count = left * right + left + right
            case "**" | "^", [base, _]:
                power = int(node.args[1].token)
                count = max(base ** min(power, 64), power)
            case _:
                count = sum(sizes) or 1
        counts[id(node)] = min(count, _MOST_PRODUCTS + 1)
    return max(counts.values())
