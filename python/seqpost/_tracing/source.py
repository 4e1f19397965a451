"""Writes a trace as a model on the .cu contract."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from .nodes import COMPARISONS, RANDOM, ROW, STATE, Node, Untraceable, as_number
from .trace import Trace

ENTRY = "traced"
_INFIX = ("+", "-", "*", "/", "&", "|", *COMPARISONS)
# Compiling takes about a second for each 300.
_MOST_LINES = 12_000
_COSTLY = ("exp", "log", "log1p", "pow", "logistic", "log_sum_exp")
# Beyond this many, the costly functions are called and not inlined, so that it compiles quickly.
_MOST_INLINED = 12


def _literal(value: float) -> str:
    if math.isfinite(value):
        return f"T({value!r})"
    return "T(sp::not_a_number)" if math.isnan(value) else f"T({'-' * (value < 0)}sp::infinity)"


class _Body:
    """The lines of one method. What depends only on the parameters is left to `setup`."""

    def __init__(self, setup: "_Body | None", renamed: Mapping[str, str] | None = None) -> None:
        self.lines: list[str] = []
        self.members: dict[str, str] = {}
        self.tables: dict[tuple[str, ...], str] = {}
        self._setup, self._renamed = setup, renamed or {}
        self._names: dict[int, str] = {}
        self._by_text: dict[str, str] = {}
        self._alive: list[Node] = []

    def _is_hoisted(self, node: Node) -> bool:
        return bool(self._setup) and not node.needs & (ROW | STATE | RANDOM) and not node.is_mask

    def _inputs(self, node: Node) -> tuple[Any, ...]:
        if self._is_hoisted(node):
            return ()
        is_kept = node.op == "lookup" and self._table_is_kept(node)
        return node.args[:1] if is_kept else node.args

    def _table_is_kept(self, node: Node) -> bool:
        return all(not isinstance(arg, Node) or self._is_hoisted(arg) for arg in node.args[1:])

    def name(self, value: Any) -> str:
        if not isinstance(value, Node):
            return _literal(float(value))
        self._alive.append(value)  # So that no other node takes its id.
        stack = [value]
        while stack:
            node = stack[-1]
            waiting = [
                a for a in self._inputs(node) if isinstance(a, Node) and id(a) not in self._names
            ]
            if waiting:
                stack += waiting[::-1]
            elif id(stack.pop()) not in self._names:
                self._names[id(node)] = self._define(node)
        return self._names[id(value)]

    def _define(self, node: Node) -> str:
        if self._setup and self._is_hoisted(node):
            members = self._setup.members
            return members.setdefault(self._setup.name(node), f"c{len(members)}")
        if node.op.endswith("]"):
            text = self._renamed.get(node.op, node.op)
        elif node.op == "lookup":
            text = self._lookup(node)
        else:
            args = [self.name(arg) for arg in node.args]
            text = f"{'' if node.op.startswith('random.') else 'sp::'}{node.op}({', '.join(args)})"
            if node.op in _INFIX:
                text = f" {node.op} ".join(args)
            elif node.op in ("!", "negative"):
                text = f"{'!' if node.op == '!' else '-'}{args[0]}"
        if text not in self._by_text or text.startswith("random."):
            self._by_text[text] = f"v{len(self.lines)}"
            self.lines.append(
                f"const {'auto' if node.is_mask else 'T'} {self._by_text[text]} = {text};"
            )
            if len(self.lines) > _MOST_LINES:
                raise Untraceable(f"it takes more than {_MOST_LINES:,} operations")
        return self._by_text[text]

    def _lookup(self, node: Node) -> str:
        index, size = self.name(node.args[0]), len(node.args) - 1
        if self._setup and self._table_is_kept(node):
            tables = self._setup.tables
            table = tables.setdefault(
                tuple(map(self._setup.name, node.args[1:])), f"table{len(tables)}"
            )
        else:
            table, values = f"v{len(self.lines)}", ", ".join(map(self.name, node.args[1:]))
            self.lines.append(f"const T {table}[] = {{{values}}};")
        return f"pick({table}, {index}, {size})"

    def assign(self, targets: Iterable[str], values: Iterable[Any]) -> None:
        """All the values are found before any target changes."""
        names = [self.name(as_number(value)) for value in values]
        self.lines += [f"{target} = {name};" for target, name in zip(targets, names, strict=False)]


def _method(head: str, lines: list[str], inline: bool = True) -> list[str]:
    if not inline or sum(f"sp::{op}(" in line for line in lines for op in _COSTLY) > _MOST_INLINED:
        for op in _COSTLY:
            lines = [line.replace(f"sp::{op}(", f"call_{op}(") for line in lines]
    return ["", f"  {head} {{", *(f"    {line}" for line in lines), "  }"]


def source_of(found: Trace, names: Iterable[str]) -> str:
    setup, targets = _Body(None), [f"state.s[{i}]" for i in range(len(found.state))]
    start, observe, methods = _Body(setup), _Body(setup), []
    start.assign(targets, found.start)
    methods += _method("SP_FN State start() const", ["State state;", *start.lines, "return state;"])
    density = observe.name(as_number(found.log_density))
    observe.assign(targets, found.state)
    size, row = len(observe.lines), "const sp::Row<T>& row"
    kind = "SP_FN" if size < 400 else "SP_LARGE_FN"
    methods += _method(
        f"{kind} T observe(State& state, {row}) const", [*observe.lines, f"return {density};"]
    )
    for value in found.cdf:
        name = (body := _Body(setup)).name(value)
        methods += _method(
            f"{kind} T cdf(const State& state, {row}) const",
            [*body.lines, f"return {name};"],
            False,
        )
    if count := len(found.draws):
        # The draws take the outcomes' place in the row, and the state moves on from them.
        drawing = _Body(setup)
        drawing.assign([f"drawn[{i}]" for i in range(count)], found.draws)
        moving = _Body(setup, {f"row[{i}]": f"drawn[{i}]" for i in range(count)})
        moving.assign(targets, found.state)
        lines = ["{", *(f"  {line}" for line in drawing.lines), "}", *moving.lines]
        given = f"State& state, {row}, sp::Random<T>& random"
        if count > 1:
            methods += _method(f"{kind} void simulate({given}, T* drawn) const", lines, False)
        else:
            methods += _method(
                f"{kind} T simulate({given}) const",
                ["T drawn[1];", *lines, "return drawn[0];"],
                False,
            )
    setup.lines += [f"{member} = {name};" for name, member in setup.members.items()]
    for values, table in setup.tables.items():
        setup.lines += [f"{table}[{i}] = {value};" for i, value in enumerate(values)]
    members = [*setup.members.values(), *(f"{t}[{len(v)}]" for v, t in setup.tables.items())]
    is_small = size + len(setup.lines) // 8 < 48
    interleave = 4 if is_small else 2 if size + len(setup.lines) < 400 else 1
    whole = [
        f"  static constexpr int interleave = {interleave};",
        *([f"  static constexpr int outcomes_per_row = {count};"] if count > 1 else []),
        f"  struct State {{{f' T s[{len(targets)}]; ' if targets else ''}}};",
        *(f"  T {member};" for member in members),
        *_method("SP_FN explicit Traced(const sp::Parameters<T>& p)", setup.lines, False),
        *methods,
    ]
    text = "\n".join(whole)
    helpers = [
        f"template <class... T>\nSP_LARGE_FN auto call_{op}(const T&... x) {{ return sp::{op}(x...); }}"
        for op in _COSTLY
        if f"call_{op}(" in text
    ]
    if "pick(" in text:
        helpers.append(
            "template <class T>\nSP_FN T pick(const T* table, const T& index, int size) {\n"
            "  const int place = sp::place_of(index, size);\n"
            "  return place < 0 ? T(sp::not_a_number) : table[place];\n}"
        )
    listed = (f"//   p[{i}] is {name!a}" for i, name in enumerate(names))
    head = ["// Traced from a step function.", *listed, "#include <seqpost/model.h>", "", *helpers]
    tail = ["};", "", f"SEQPOST_MODEL({ENTRY}, Traced<T>)", ""]
    return "\n".join([*head, "template <class T>", "struct Traced {", text, *tail])
