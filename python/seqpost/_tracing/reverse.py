"""Writes a method's reverse pass, by reading the record of its statements backwards.

A variable's adjoint is the derivative of the log likelihood with respect to it. In the generated
code, the adjoint of a local scalar or array `x` is `d_x`. Those of the state and of the model's
members must last from one observation to the next, so they are kept in the struct `d`. Those of
the parameters, which are the gradient, are summed in `g`.
"""

from collections.abc import Iterable

from .bodies import (
    Body,
    CallStatement,
    LoopStatement,
    ScalarStatement,
    as_row_matrix,
    declaration,
    loop_lines,
)
from .derivatives import partials_as_code

# The reverse pass of each routine in bodies.py. It may overwrite `d_out`, which is not needed again.
_ROUTINES = {
    "product": [
        "sp::add_product({d_a}, {d_out}, {b}.transposed());",
        "sp::add_product({d_b}, {a}.transposed(), {d_out});",
    ],
    "cholesky": ["by::reverse_cholesky({out}, {d_out});", "sp::add({d_a}, {d_out});"],
    "solve": [
        "sp::copy({work}, {a}.transposed());",
        "sp::solve({work}, {d_out});",
        "sp::add({d_b}, {d_out});",
        "sp::add_product({d_a}, {d_out}, {out}.transposed(), -1);",
    ],
    "solve_lower": [
        "sp::solve_upper({a}.transposed(), {d_out});",
        "sp::add({d_b}, {d_out});",
        "by::subtract_below({d_a}, {d_out}, {out}.transposed());",
    ],
    "accumulate": ["sp::accumulate({d_out}.reversed());", "sp::add({d_a}, {d_out});"],
    "determinant": [
        "sp::copy({work}, {a}.transposed());",
        "sp::fill({inverse}, 0);",
        "sp::fill({inverse}.diagonal(), {d_out}(0, 1));",
        "sp::solve({work}, {inverse});",
        "sp::add({d_a}, {inverse});",
    ],
}
# Each adjoint starts from minus zero. Adding that changes no number, not even plus zero, so the
# compiler is allowed to drop the first addition.
NO_ADJOINT = "T(-0.0)"


class Reverse:
    """The reverse pass of one body. `members` are the arrays whose adjoints are kept in `d`.

    The caller first seeds the adjoints of the body's results, with `add`, and then takes `text`.
    """

    def __init__(self, body: Body, members: Iterable[str]) -> None:
        self._body = body
        self._members = set(members)
        self._active = body.shared.active
        self.lines: list[str] = []
        # The variables whose adjoints anything has been added to.
        self._reached: set[str] = set()
        # The variables whose adjoints a `select` may have made zero. In a branch that is not taken,
        # a partial derivative may be NaN, and zero times that must count as zero.
        self._masked: set[str] = set()

    def adjoint(self, name: str) -> str:
        """Returns the C++ name of a variable's adjoint."""
        if name == "p":
            return "g"
        if name == "state.s":
            return "d.s"
        is_member = name in self._members or name.startswith("c")
        return f"d.{name}" if is_member else f"d_{name}"

    def add(self, name: str, term: str, is_masked: bool = False) -> None:
        """Adds a term to a variable's adjoint, unless the variable is free of the parameters."""
        if name not in self._active:
            return
        self._reached.add(name)
        if is_masked:
            self._masked.add(name)
        self.lines.append(f"{self.adjoint(name)} += {term};")

    def text(self) -> list[str]:
        """Returns the whole method: the forward lines, the seeds, and then the reverse pass."""
        declarations = []
        for name, size in self._body.arrays.items():
            if name in self._active and name not in self._members:
                declarations.append(declaration(f"d_{name}", size))
                declarations.append(f"sp::fill({as_row_matrix(f'd_{name}', size)}, 0);")
        return self._body.text() + declarations + self._reverse_body(self._body)

    def _reverse_body(self, body: Body) -> list[str]:
        """Adds a body's reverse pass to the lines, and returns them with its adjoints declared."""
        for statement in reversed(body.record):
            if isinstance(statement, ScalarStatement):
                self._reverse_scalar(statement)
            elif isinstance(statement, LoopStatement):
                self._reverse_loop(statement)
            else:
                self._reverse_call(statement)
        declarations = [
            f"T d_{statement.name} = {NO_ADJOINT};"
            for statement in body.record
            if isinstance(statement, ScalarStatement) and statement.name in self._reached
        ]
        return declarations + self.lines

    def _reverse_scalar(self, statement: ScalarStatement) -> None:
        name, op, args = statement
        if name not in self._reached:
            return
        adjoint = f"d_{name}"
        if op == "read":
            array, index, *is_valid = args
            guard = f"if ({is_valid[0]}) " if is_valid else ""
            self.lines.append(f"{guard}{self.adjoint(array)}[{index}] += {adjoint};")
        elif op == "select":
            condition, yes, no = args
            self.add(yes, f"sp::select({condition}, {adjoint}, 0)", is_masked=True)
            self.add(no, f"sp::select({condition}, 0, {adjoint})", is_masked=True)
        else:
            is_masked = name in self._masked
            for arg, partial in zip(args, partials_as_code(op, args, name), strict=False):
                self.add(arg, _chain_rule(adjoint, partial, is_masked), is_masked)

    def _reverse_loop(self, loop: LoopStatement) -> None:
        """Writes a loop in which each turn computes its values again, and then reverses them."""
        if loop.value not in self._active:
            return
        outer_lines = self.lines
        self.lines = []
        self.add(loop.value, f"{self.adjoint(loop.array)}[{loop.place}]", is_masked=True)
        inner_lines = self._reverse_body(loop.body)
        self.lines = outer_lines + loop_lines(loop.heads, loop.body.lines + inner_lines)

    def _reverse_call(self, call: CallStatement) -> None:
        """Writes a routine's reverse pass, less the lines for operands that have no adjoint."""
        if call.matrices["out"].array not in self._active:
            return
        texts = {}
        lacking = []
        for role, matrix in call.matrices.items():
            texts[role] = matrix.text()
            if matrix.array in self._active:
                texts[f"d_{role}"] = matrix.text(self.adjoint(matrix.array))
            else:
                lacking.append(f"{{d_{role}}}")
        for line in _ROUTINES[call.routine]:
            if not any(field in line for field in lacking):
                self.lines.append(line.format(**texts))


def _chain_rule(adjoint: str, partial: str, is_masked: bool) -> str:
    """Returns the C++ for an adjoint times a partial derivative."""
    if partial == "1":
        return adjoint
    if partial == "-1":
        return f"-{adjoint}"
    return f"by::times({adjoint}, {partial})" if is_masked else f"{adjoint} * ({partial})"
