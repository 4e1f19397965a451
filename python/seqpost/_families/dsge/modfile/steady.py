"""Works out what Dynare's `steady` finds at the parameters' present values, for later statements."""

from seqpost._ground.errors import InputError

from .contents import ModFile
from .expressions import NoValue, ValueOrReason, evaluate, require_value
from .graph import Graph, SteadyStateFunction, call_steady_state, limit_operations
from .lines import Budget, Line
from .numeric import NumericSystem
from .statements import Piece
from .system import build_system

# The budget is charged this for each steady state, besides reading its equations again.
_STEPS_FOR_A_STEADY_STATE = 100
# It is also charged a step for every so many operations of Newton's method.
_OPERATIONS_IN_A_STEP = 100


def find_steady_values(
    file: ModFile, function: SteadyStateFunction | None, budget: Budget, line: Line
) -> dict[str, ValueOrReason]:
    """Returns the variables and the parameters that the command on this line sets.

    A failure is no error here, since the estimated parameters may have no values yet. Each value
    that cannot be had is replaced by the reason, which becomes an error only if it is used.
    """
    budget.spend(_STEPS_FOR_A_STEADY_STATE, line)
    if function:
        try:
            return call_steady_state(file, function, file.known_parameters())
        except InputError as error:
            return _failure(file, line, str(error))
    if file.steady_state_model is not None:
        budget.spend(sum(piece.steps for piece in file.steady_state_model), line)
        return _run_block(file, file.steady_state_model)
    budget.spend(sum(piece.steps for piece in file.equations), line)
    return _search(file, budget, line)


def _run_block(file: ModFile, assignments: list[Piece]) -> dict[str, ValueOrReason]:
    """Runs `steady_state_model`. The temporary names that it sets do not outlast it."""
    values: dict[str, ValueOrReason] = {}

    def lookup(name: str, shift: int | None) -> float:
        if file.is_exogenous(name):
            return file.level(name)
        return require_value(values[name] if name in values else file.parameters[name])

    for piece in assignments:
        try:
            _, expression = piece.parse_assignment()
            values[piece.word] = float(evaluate(expression, lookup))
        except (InputError, NoValue, RecursionError) as error:
            why = str(error).splitlines()[0][-300:]
            values[piece.word] = f"{piece.word} is set at {piece.line.place}, where {why}"
    return {
        name: value
        for name, value in values.items()
        if file.kinds.get(name) in ("var", "parameters")
    }


def _search(file: ModFile, budget: Budget, line: Line) -> dict[str, ValueOrReason]:
    """Solves the static equations by Newton's method, from the variables' present levels."""
    try:
        with limit_operations(file):
            numeric = NumericSystem(build_system(Graph(file, None, [])))
    except InputError as error:
        return _failure(file, line, str(error))
    point = numeric.at({})
    budget.spend(point.operations / _OPERATIONS_IN_A_STEP, line)
    if not point.is_solved:
        return _failure(file, line, "the search does not converge")
    levels = zip(numeric.variables, point.steady.tolist(), strict=True)
    return {variable.name: level for variable, level in levels if variable.offset == 0}


def _failure(file: ModFile, line: Line, why: str) -> dict[str, ValueOrReason]:
    why = why.splitlines()[0]
    return {
        name: f"{name} is set by the steady state at {line.place}, which is not found: {why}"
        for name in file.variables
    }
