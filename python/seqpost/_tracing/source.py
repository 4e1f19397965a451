"""The parts that every generated .cu file has: methods, a constructor, and the text around them."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from seqpost._ground.types import Floats

from .bodies import Body

# The name under which a generated file exports its model.
ENTRY = "traced"
# The compiler spends most of its time on inlined copies of these functions.
_COSTLY = ("exp", "log", "log1p", "pow", "logistic", "log_sum_exp")
# A method with more such lines than this calls the functions, so that it compiles quickly.
_MOST_INLINED = 12
# With more parameters than this, the file's opening comment lists only where each array starts.
_MOST_LISTED = 40


class GeneratedSource(NamedTuple):
    """The text of a .cu file, and the tables that its kernel must be given as constants."""

    text: str
    tables: Floats


def format_method(head: str, lines: list[str], inline: bool = True) -> list[str]:
    """Returns the lines of a C++ method. Pass `inline=False` for one whose speed matters little."""
    costly_calls = sum(f"sp::{op}(" in line for line in lines for op in _COSTLY)
    if not inline or costly_calls > _MOST_INLINED:
        for op in _COSTLY:
            lines = [line.replace(f"sp::{op}(", f"call_{op}(") for line in lines]
    return ["", f"  {head} {{", *(f"    {line}" for line in lines), "  }"]


def member_declarators(setup: Body) -> list[str]:
    """Lists the members that the constructor fills, as `c0` or `b1[6]`."""
    arrays = [f"{name}[{size}]" for name, size in setup.array_members.items()]
    return [*setup.scalar_members.values(), *arrays]


def constructor_lines(setup: Body) -> list[str]:
    """Returns the model's members and its constructor.

    Call it after the other methods are written, since they hoist their work into `setup`.
    """
    assignments = [f"{member} = {name};" for name, member in setup.scalar_members.items()]
    members = [f"  T {member};" for member in member_declarators(setup)]
    if setup.shared.for_team:
        members[len(setup.scalar_members) :] = [
            f"  sp::Scratch<T, {size}> {name};" for name, size in setup.array_members.items()
        ]
    head = "SP_FN Traced(const sp::Parameters<T>& p, const sp::Constants<T>& k) : p(p), k(k)"
    return [
        "  sp::Parameters<T> p;",
        "  sp::Constants<T> k;",
        *members,
        *format_method(head, [*setup.text(setup.array_members), *assignments], inline=False),
    ]


def format_file(lines: list[str], names: Sequence[str], header: str, exports: list[str]) -> str:
    """Returns a whole .cu file, in which these lines are the inside of the struct `Traced`.

    Args:
        lines: the struct's members and methods.
        names: the parameters, which a comment lists for whoever reads the file.
        header: the stem of the file in csrc/include/seqpost to include.
        exports: the macros that export the model.
    """
    # A const method sees a member array as const, but the matrix routines take a plain pointer.
    members = re.sub(r"(Matrix<T\*>\{)(&[\w.]+\[0\])", r"\1const_cast<T*>(\2)", "\n".join(lines))
    wrappers = [
        f"template <class... T>\nSP_LARGE_FN auto call_{op}(const T&... x) {{ return sp::{op}(x...); }}"
        for op in _COSTLY
        if f"call_{op}(" in members
    ]
    legend = []
    for place, name in enumerate(names):
        is_later_element = re.search(r"\[.*[1-9]", name)
        if len(names) <= _MOST_LISTED or not is_later_element:
            legend.append(f"//   p[{place}] is {name!a}")
    return "\n".join(
        [
            "// Written by seqpost, from the model's equations.",
            *legend,
            f"#include <seqpost/{header}.h>",
            "",
            "namespace by = sp::detail;",
            *wrappers,
            "template <class T>",
            "struct Traced {",
            "  using Real = typename T::Real;",
            members,
            "};",
            "",
            *exports,
            "",
        ]
    )
