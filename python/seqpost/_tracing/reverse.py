"""The reverse pass of a method: its record, read backwards, as lines that pass slopes on.

A scalar v's slope is d_v, and an array b's is d_b. Those of the state and of the model's members
last from one observation to the next, in `d`, and the parameters' are summed in `g`.
"""

from collections.abc import Iterable

from .bodies import Body, Called, Defined, Looped, declared, nested, whole
from .derivatives import partials_as_code

# A line that names the slopes of an operand that has none is left out. The result's are spent.
_ROUTINES = {
    "product": [
        "sp::add_product({d_a}, {d_out}, {b}.transposed());",
        "sp::add_product({d_b}, {a}.transposed(), {d_out});",
    ],
    "cholesky": ["by::pull_cholesky({out}, {d_out});", "sp::add({d_a}, {d_out});"],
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
# Adding to minus zero changes nothing, so the compiler drops the first addition to each slope.
_NOTHING = "T(-0.0)"


class Reverse:
    """`members` are the arrays whose slopes are kept in `d`."""

    def __init__(self, body: Body, members: Iterable[str]) -> None:
        self._body, self._members, self._active = body, set(members), body.shared.active
        self.lines: list[str] = []
        self._reached: set[str] = set()
        # Slopes that a `select` may have made zero, where the partial derivative may be NaN.
        self._masked: set[str] = set()

    def slope(self, name: str) -> str:
        if name in ("p", "state.s"):
            return "g" if name == "p" else "d.s"
        return f"d.{name}" if name in self._members or name.startswith("c") else f"d_{name}"

    def add(self, name: str, term: str, is_masked: bool = False) -> None:
        if name in self._active:
            self._reached.add(name)
            self._masked.update([name] * is_masked)
            self.lines.append(f"{self.slope(name)} += {term};")

    def text(self) -> list[str]:
        """The forward lines, then those added so far, which seed the slopes, and then the pass."""
        body, cleared = self._body, list[str]()
        for name, size in body.arrays.items():
            if name in self._active and name not in self._members:
                cleared += [
                    declared(f"d_{name}", size),
                    f"sp::fill({whole(f'd_{name}', size)}, 0);",
                ]
        return body.text() + cleared + self._pass(body)

    def _pass(self, body: Body) -> list[str]:
        for step in reversed(body.record):
            if isinstance(step, Defined):
                self._scalar(step)
            elif isinstance(step, Looped):
                self._loop(step)
            else:
                self._call(step)
        own = (step.name for step in body.record if isinstance(step, Defined))
        return [f"T d_{name} = {_NOTHING};" for name in own if name in self._reached] + self.lines

    def _scalar(self, step: Defined) -> None:
        name, op, args = step
        if name not in self._reached:
            return
        slope, is_masked = f"d_{name}", name in self._masked
        if op == "read":
            guard = f"if ({args[2]}) " if args[2:] else ""
            self.lines.append(f"{guard}{self.slope(args[0])}[{args[1]}] += {slope};")
        elif op == "select":
            self.add(args[1], f"sp::select({args[0]}, {slope}, 0)", True)
            self.add(args[2], f"sp::select({args[0]}, 0, {slope})", True)
        else:
            for arg, partial in zip(args, partials_as_code(op, args, name), strict=False):
                term = f"by::times({slope}, {partial})" if is_masked else f"{slope} * ({partial})"
                self.add(arg, {"1": slope, "-1": f"-{slope}"}.get(partial, term), is_masked)

    def _loop(self, step: Looped) -> None:
        if step.value not in self._active:
            return
        outer, self.lines = self.lines, []
        self.add(step.value, f"{self.slope(step.array)}[{step.place}]", True)
        inner = self._pass(step.body)
        self.lines = outer + nested(step.heads, step.body.lines + inner)

    def _call(self, step: Called) -> None:
        if step.matrices["out"].array not in self._active:
            return
        texts = {key: matrix.text() for key, matrix in step.matrices.items()}
        for key, matrix in step.matrices.items():
            is_active = matrix.array in self._active
            texts[f"d_{key}"] = matrix.text(self.slope(matrix.array)) if is_active else "\0"
        lines = (line.format(**texts) for line in _ROUTINES[step.routine])
        self.lines += [line for line in lines if "\0" not in line]
