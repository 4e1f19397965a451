"""What Dynare's `steady` finds at the parameters' present values, for the statements that follow it."""

from seqpost._ground.errors import InputError

from .contents import ModFile, usable
from .expressions import Unusable, value_of
from .graph import Graph, SteadyState, from_python, limited, system_of
from .lines import Budget, Line
from .numeric import Numeric
from .statements import Piece

_OPERATIONS_IN_A_STEP = 100


def run_steady(
    file: ModFile, function: SteadyState | None, budget: Budget, line: Line
) -> dict[str, float | str]:
    """The variables and parameters that it sets. Text says why one cannot be had.

    That is an error only if the value is then used: the estimated parameters may have none yet.
    """
    pieces = file.equations if file.steady_state_model is None else file.steady_state_model
    budget.spend(100 + sum(piece.steps for piece in pieces if not function), line)
    if file.steady_state_model is not None and not function:
        return _by_block(file, pieces)
    try:
        if function:
            known = {name: v for name, v in file.values.items() if not isinstance(v, str)}
            return from_python(file, function, known)
        with limited(file):
            numeric = Numeric(system_of(Graph(file, None, [])), None)
    except InputError as error:
        why = str(error).splitlines()[0]
    else:
        point, why = numeric.at({}), "the search does not converge"
        budget.spend(point.work / _OPERATIONS_IN_A_STEP, line)
        if point.is_solved:
            pairs = zip(numeric.variables, point.steady.tolist(), strict=True)
            return {name: level for (name, shift), level in pairs if not shift}
    return {
        name: f"{name} is set by the steady state at {line.place}, which is not found: {why}"
        for name in file.named("var")
    }


def _by_block(file: ModFile, pieces: list[Piece]) -> dict[str, float | str]:
    found: dict[str, float | str] = {}

    def known(name: str, shift: int | None) -> float:
        if file.kinds.get(name, "").startswith("varexo"):
            return file.initial.get(name, 0.0)
        return usable(found[name] if name in found else file.values[name])

    for piece in pieces:
        try:
            found[piece.word] = float(value_of(piece.tree("assignment")[2], known))
        except (InputError, Unusable, RecursionError) as error:
            why = str(error).splitlines()[0][-300:]
            found[piece.word] = f"{piece.word} is set at {piece.line.place}, where {why}"
    return {name: v for name, v in found.items() if file.kinds.get(name) in ("var", "parameters")}
