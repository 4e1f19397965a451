"""Writes a trace as a model on the .cu contract, with a reverse pass for its gradient."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from seqpost._ground.types import Floats

from . import blocks
from .bodies import Body, Shared, whole
from .nodes import Untraceable, as_number
from .reverse import Reverse
from .trace import Trace

ENTRY = "traced"
_COSTLY = ("exp", "log", "log1p", "pow", "logistic", "log_sum_exp")
# Beyond this many, the costly functions are called and not inlined, so that it compiles quickly.
_MOST_INLINED = 12
# The model and its state are on a thread's stack, at 64 bytes for each value and a few copies.
_MOST_HELD = 24_000
_MOST_LISTED = 40
_ROW, _SLOPES = "const sp::Row<T>& row", "Adjoint& d, const sp::detail::Slopes<T>& g"


class Written(NamedTuple):
    """The kernel reads `tables` as its constants."""

    text: str
    tables: Floats


def method(head: str, lines: list[str], inline: bool = True) -> list[str]:
    if not inline or sum(f"sp::{op}(" in line for line in lines for op in _COSTLY) > _MOST_INLINED:
        for op in _COSTLY:
            lines = [line.replace(f"sp::{op}(", f"call_{op}(") for line in lines]
    return ["", f"  {head} {{", *(f"    {line}" for line in lines), "  }"]


class _Assignment:
    """Of the whole state. All the values are found before any of it changes."""

    def __init__(self, body: Body, values: list[Any], by_loop: bool) -> None:
        self._size, self._by_loop = len(values), by_loop
        sources = (
            [blocks.packed(np.array(values, object)).block] if by_loop else map(as_number, values)
        )
        self._names = [body.name(source) for source in sources]

    def lines(self) -> list[str]:
        if self._by_loop:
            return [f"sp::copy({whole('state.s', self._size)}, {self._array(self._names[0])});"]
        return [f"state.s[{i}] = {name};" for i, name in enumerate(self._names)]

    def _array(self, name: str) -> str:
        return f"sp::matrix(const_cast<T*>({name}), 1, {self._size})"

    def seed(self, reverse: Reverse, active: set[str]) -> None:
        """Hands the later state's slopes to what it was made from."""
        later = whole("d.s", self._size)
        if not self._by_loop:
            for i, name in enumerate(self._names):
                reverse.add(name, f"d.s[{i}]")
            reverse.lines += [f"d.s[{i}] = T(-0.0);" for i in range(self._size)]
            return
        if self._names[0] in active:
            reverse.lines.append(f"sp::add({self._array(reverse.slope(self._names[0]))}, {later});")
        reverse.lines.append(f"sp::fill({later}, 0);")


def _simulate(found: Trace, setup: Body, kind: str, by_loop: bool) -> list[str]:
    """The draws take the outcomes' place in the row, and the state moves on from them."""
    count, drawing = len(found.draws), Body(setup.shared, setup)
    drawn = [
        f"drawn[{i}] = {drawing.name(as_number(value))};" for i, value in enumerate(found.draws)
    ]
    renamed = {f"row[{i}]": f"drawn[{i}]" for i in range(count)} | {"row": "seen"}
    assigned = _Assignment(moving := Body(setup.shared, setup, renamed), found.state, by_loop)
    lines = [*drawing.text(), *drawn]
    if any("seen" in line for line in moving.lines):
        each = f"SP_NO_UNROLL for (int i = 0; i < {found.columns}; ++i)"
        lines += [f"T seen[{found.columns}];", f"{each} seen[i] = i < {count} ? drawn[i] : row[i];"]
    lines += [*moving.text(), *assigned.lines()]
    given = f"State& state, {_ROW}, sp::Random<T>& random"
    if count > 1:
        return method(f"{kind} void simulate({given}, T* drawn) const", lines, False)
    return method(
        f"{kind} T simulate({given}) const", ["T drawn[1];", *lines, "return drawn[0];"], False
    )


def _members(setup: Body) -> list[str]:
    return [*setup.members.values(), *(f"{name}[{n}]" for name, n in setup.kept.items())]


def constructor(setup: Body) -> list[str]:
    """With the members that it fills. It comes after every other method has been written."""
    made = [
        *setup.text(setup.kept),
        *(f"{member} = {name};" for name, member in setup.members.items()),
    ]
    given = "const sp::Parameters<T>& p, const sp::Constants<T>& k"
    members = [
        "sp::Parameters<T> p",
        "sp::Constants<T> k",
        *(f"T {member}" for member in _members(setup)),
    ]
    return [
        *(f"  {member};" for member in members),
        *method(f"SP_FN Traced({given}) : p(p), k(k)", made, False),
    ]


def source_of(found: Trace, names: Iterable[str], most_lines: int) -> Written:
    setup, states = Body(shared := Shared(most_lines)), len(found.state)
    by_loop, start, observe = (
        found.has_loops and states > 32,
        Body(shared, setup),
        Body(shared, setup),
    )
    first = _Assignment(start, found.start, by_loop)
    density = observe.name(as_number(found.log_density))
    later = _Assignment(observe, found.state, by_loop)
    size = len(observe.lines) + states + sum(observe.arrays.values())
    kind = "SP_FN" if size < 400 else "SP_LARGE_FN"
    methods = method(
        "SP_FN State start() const",
        ["State state;", *start.text(), *first.lines(), "return state;"],
    )
    lines = [*observe.text(), *later.lines(), f"return {density};"]
    methods += method(f"{kind} T observe(State& state, {_ROW}) const", lines)
    for value in found.cdf:
        name = (body := Body(shared, setup)).name(value)
        methods += method(
            f"{kind} T cdf(const State& state, {_ROW}) const",
            [*body.text(), f"return {name};"],
            False,
        )
    if found.draws:
        methods += _simulate(found, setup, kind, by_loop)

    moved = _Assignment(advance := Body(shared, setup), found.state, by_loop)
    pull, pull_start, pull_setup = (Reverse(body, setup.kept) for body in (observe, start, setup))
    pull.add(density, "T(1)")
    later.seed(pull, shared.active)
    first.seed(pull_start, shared.active)
    for name, member in setup.members.items():
        pull_setup.add(name, f"d.{member}", True)
    members = _members(setup)
    state = [f"s[{states}]"] * bool(states)
    if (held := states + len(setup.members) + sum(setup.kept.values())) > _MOST_HELD:
        raise Untraceable(
            f"it carries {held:,} values for each particle, and the limit is {_MOST_HELD:,}"
        )

    work = len(setup.lines) + sum(setup.arrays.values())
    interleave = (
        4
        if size + work // 8 < 48
        else 2
        if size + work < 400 or (size < 100 and held < 2000)
        else 1
    )
    whole_model = [
        f"  static constexpr int interleave = {interleave};",
        *(
            [f"  static constexpr int outcomes_per_row = {len(found.draws)};"]
            * (len(found.draws) > 1)
        ),
        f"  struct State {{{''.join(f' T {part}; ' for part in state)}}};",
        *constructor(setup),
        *methods,
        "",
        "#if defined(SEQPOST_GRADIENT)",
        f"  struct Adjoint {{{''.join(f' T {part};' for part in state + members)} }};",
        *method(f"{kind} void advance(State& state, {_ROW}) const", advance.text() + moved.lines()),
        *method(f"{kind} void pull(const State& state, {_ROW}, {_SLOPES}) const", pull.text()),
        *method(f"SP_FN void pull_start({_SLOPES}) const", pull_start.text(), False),
        *method(f"SP_FN void pull_setup({_SLOPES}) const", pull_setup.text(), False),
        "#endif",
    ]
    text = file_of(whole_model, list(names), "model", [f"SEQPOST_MODEL({ENTRY}, Traced<T>)"])
    return Written(text, np.concatenate([np.empty(0), *shared.tables]))


def file_of(lines: list[str], names: Sequence[str], header: str, exports: list[str]) -> str:
    """Around the members of the struct Traced."""
    # A const method sees a member array as const, and the routines take any T*.
    text = re.sub(r"(Matrix<T\*>\{)([\w.]+)", r"\1const_cast<T*>(\2)", "\n".join(lines))
    helpers = [
        f"template <class... T>\nSP_LARGE_FN auto call_{op}(const T&... x) {{ return sp::{op}(x...); }}"
        for op in _COSTLY
        if f"call_{op}(" in text
    ]
    starts = {
        i: name
        for i, name in enumerate(names)
        if len(names) <= _MOST_LISTED or not re.search(r"\[.*[1-9]", name)
    }
    listed = (f"//   p[{i}] is {name!a}" for i, name in starts.items())
    head = [
        "// Written by seqpost, from the model's equations.",
        *listed,
        f"#include <seqpost/{header}.h>",
        "",
    ]
    body = [
        "namespace by = sp::detail;",
        *helpers,
        "template <class T>",
        "struct Traced {",
        "  using Real = typename T::Real;",
        text,
        "};",
    ]
    return "\n".join([*head, *body, "", *exports, ""])
