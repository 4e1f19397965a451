"""Brings a regression's stored fields from formats 1 to 3 up to the present format."""

import re

from seqpost._ground.types import Tree

# A category's column ends in its level, as "g[T.b]" does beside a base, and "g[b]" with no base.
_DUMMY = re.compile(r"(?P<factor>.+?)\[(?P<has_base>T\.)?(?P<level>.*)\]")
_GROUPS_NOTE = re.compile(r"The effects of [\d,]+ groups of ")
# Format 1 did not keep what these took from the sample, such as a mean, or which contrasts they had.
_NOT_REPRODUCIBLE = re.compile(
    r"\b(center|scale|standardize|poly|bs|cr|cs|cc|mean|median|std|var|min|max|sum|Sum|Poly"
    r"|Helmert|Diff)\b(?=[(),])|\bcontr\.(?!treatment)"
)


def upgrade_regression(options: Tree) -> None:
    """Upgrades a model's `options` in place. Those of any other family are left as they are."""
    if "columns" not in options:
        return
    columns = options["columns"]
    if "recipe" in options:
        options["recipe"] = _completed(options["recipe"])
        if "terms" not in options["recipe"]:
            options["recipe"]["terms"] = _terms_of_text(options["recipe"]["text"], columns)
    elif "Intercept" in columns and not any(map(_NOT_REPRODUCIBLE.search, columns)):
        options["design_recipe"] = _completed(_recipe_from_names(columns))
    for block in options.get("layout", {}).get("blocks", ()):
        block["recipe"] = _completed(block["recipe"])
    if "notes" in options:
        # The note that counts the groups is now made from the layout, so that an update changes it.
        options["notes"] = [note for note in options["notes"] if not _GROUPS_NOTE.match(note)]
    if history := options.pop("history", None):
        last_rows = {name: values for name, values in history.items() if name != "$depth"}
        # Format 2 had no panels, so it kept just as many rows as its lags reach back.
        depth = history.get("$depth") or max(map(len, last_rows.values()))
        options["lag_history"] = {"depth": depth, "columns": last_rows}


def _completed(recipe: Tree) -> Tree:
    """Returns a formula's recipe with the entries that later formats added."""
    added = {
        "shown": recipe["levels"],
        "timeline": {"kind": None, "step": None, "unit": [], "dayfirst": None},
        "groups": [],
        "drops_intercept": False,
        "extras": {},
        "unnamed_bases": [],
    }
    return added | recipe


def _terms_of_text(text: str, columns: list[str]) -> list[list[str]]:
    """Returns the terms of a formula that format 2 kept only as text, without any offset."""
    import formulaic

    # A dot stood for the data's other columns, which are those that the design has as they are.
    names = dict.fromkeys(re.sub(r"\[.*", "", name) for name in columns if name != "Intercept")
    available = [name for name in names if not re.search("[(:]", name)]
    context = {"__formulaic_variables_available__": available}
    parsed = formulaic.Formula(text.partition("~")[2].strip() or "1", _context=context)
    terms = [[factor.expr for factor in term.factors] for term in parsed]
    return [term for term in terms if not term[0].startswith("offset(")]


def _terms_of_columns(columns: list[str]) -> list[list[str]]:
    """Returns the terms that make these columns, each as the list of its factors."""
    terms = []
    for column in columns:
        term = ["1"] if column == "Intercept" else list(map(_factor, _parts(column)))
        if term not in terms:
            terms.append(term)
    return terms


def _recipe_from_names(columns: list[str]) -> Tree:
    """Returns a recipe for the columns of a formula that format 1 kept only as their names.

    A category's base has no column, so its label is lost, and any one other label may be it.
    """
    shown: dict[str, list[str]] = {}
    complete: dict[str, list[str]] = {}
    for part in dict.fromkeys(part for column in columns for part in _parts(column)):
        if dummy := _DUMMY.fullmatch(part):
            if dummy["has_base"]:
                shown.setdefault(dummy["factor"], [""]).append(dummy["level"])
            else:
                complete.setdefault(dummy["factor"], []).append(dummy["level"])
    shown |= complete
    # That release's command line read every number as a float, and so named the level 2 as 2.0.
    levels = {
        factor: [re.sub(r"^(-?\d+)\.0$", r"\1", level) for level in names]
        for factor, names in shown.items()
    }
    return {
        "text": " + ".join(columns),
        "outcome": "",
        "offset": None,
        "terms": _terms_of_columns(columns),
        "state": {},
        "levels": levels,
        "shown": shown,
        "unnamed_bases": [factor for factor in shown if factor not in complete],
    }


def _factor(part: str) -> str:
    """Returns "g" for "g[T.b]", and "poly(x, 2)" for "poly(x, 2)[1]"."""
    return _split_outside_brackets(part, "[")[0]


def _parts(column: str) -> list[str]:
    """Returns what an interaction multiplies: "g[T.a:b]" and "x" for "g[T.a:b]:x"."""
    return _split_outside_brackets(column, ":")


def _split_outside_brackets(text: str, separator: str) -> list[str]:
    parts = [""]
    depth = 0
    is_quoted = False
    for character in text:
        if character == separator and depth == 0 and not is_quoted:
            parts.append("")
        else:
            parts[-1] += character
        if character == "`":
            is_quoted = not is_quoted
        elif not is_quoted:
            depth += (character in "([{") - (character in ")]}")
    return parts
