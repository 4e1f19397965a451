"""Prepares a model file for the sampler: checks it, chooses its units, and writes its kernel."""

import dataclasses
import math
from collections.abc import Iterable

import numpy as np

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._tracing.nodes import Node

from .kernel_source import Sizes, write_source
from .modfile.contents import ModFile
from .modfile.graph import Graph, SteadyStateFunction, Variable, limit_operations
from .modfile.numeric import NumericSystem
from .modfile.options import Estimation, Start
from .modfile.priors import first_finite
from .modfile.system import System, build_system
from .pattern import transition_pattern
from .units import Units, natural_units

# The Kalman filter takes this many states. Each particle then keeps 1.3 MB for their covariance.
MOST_STATES = 400
# The smoother gives every variable if that takes no more states than this, and else the filter's own.
_MOST_STATES_TO_SMOOTH_ALL = 80


@dataclasses.dataclass(frozen=True)
class Kernel:
    """A model's C++ source, and what is needed to feed it and to read its results.

    Attributes:
        tables: the constants that follow the guesses. `kernel_source` describes their layout.
        variables: in the kernel's order, which has the lagged ones and then the observed ones first.
        full_rows: how many rows of the filter's transition are not nearly empty.
        prefers_chandrasekhar: whether Chandrasekhar's recursions would be cheaper than the filter.
        are_logged: for each variable, whether the model is linear in its log.
        units: the unit in which the solution and the filter measure each variable.
        numeric: the same equations, for evaluation in NumPy.
    """

    source: str
    tables: list[float]
    sizes: Sizes
    variables: list[Variable]
    shocks: list[str]
    full_rows: int
    prefers_chandrasekhar: bool
    are_logged: np.ndarray
    units: Floats
    numeric: NumericSystem

    def indices(self, names: Iterable[str]) -> list[int]:
        """Returns the index in `variables` of each of these declared variables."""
        return [self.variables.index(Variable(name)) for name in names]


def build_kernel(
    file: ModFile, options: Estimation, steady_state: SteadyStateFunction | None = None
) -> Kernel:
    """Writes a file's kernel, but does not compile it. It may add to the file's warnings."""
    with limit_operations(file), np.errstate(all="ignore"):
        system = build_system(Graph(file, steady_state, list(file.estimated)))
        trend_slopes = system.graph.trend_slopes()
        _check_shocks(system)
        _check_fixed_parameters(system.graph)
        numeric = NumericSystem(system, trend_slopes)
        are_logged = np.array(
            [options.is_loglinear and file.kinds[name] == "var" for name, _ in system.variables]
        )
        units = _choose_units(file, options, numeric, are_logged)
        sizes = _count(system)
        pattern = transition_pattern(system, sizes.filtered, sizes.error_states)
        source = write_source(system, options, sizes, units, trend_slopes, pattern)

    forward_and_observed = [*system.forward, *map(Variable, system.observed)]
    indices = [system.levels[variable].place for variable in forward_and_observed]
    return Kernel(
        source=source,
        tables=[*indices, *units.variables.tolist(), *pattern.table],
        sizes=sizes,
        variables=system.variables,
        shocks=system.shocks,
        full_rows=pattern.full_rows,
        prefers_chandrasekhar=options.start == Start.STATIONARY and _has_few_series(sizes),
        are_logged=are_logged,
        units=units.variables,
        numeric=numeric,
    )


def _count(system: System) -> Sizes:
    """Counts the variables of each kind, and decides how many the smoother can give."""
    variables, series, shocks = len(system.variables), len(system.observed), len(system.shocks)
    filtered = len({*system.lagged, *map(Variable, system.observed)})
    errors_are_correlated = any(i != j for i, j in system.graph.covariance(system.observed))
    error_states = series if errors_are_correlated else 0
    can_smooth_all = variables + error_states + shocks <= _MOST_STATES_TO_SMOOTH_ALL
    return Sizes(
        variables=variables,
        lagged=len(system.lagged),
        forward=len(system.forward),
        shocks=shocks,
        series=series,
        filtered=filtered,
        smoothed=variables if can_smooth_all else filtered,
        error_states=error_states,
    )


def _has_few_series(sizes: Sizes) -> bool:
    """Compares the cost of a row, per state, in Chandrasekhar's recursions and in the plain filter.

    The recursions follow the change in the state's covariance, whose rank is the number of series.
    """
    series, lagged, filtered = sizes.series, sizes.lagged, sizes.filtered
    chandrasekhar = series * (2 * series + lagged)
    plain = lagged * (lagged + filtered / 2) + series * filtered / 2
    return chandrasekhar < plain


def _choose_units(
    file: ModFile, options: Estimation, numeric: NumericSystem, are_logged: np.ndarray
) -> Units:
    """Returns the natural units at values that are typical of the prior."""
    typical = {
        key: first_finite(estimated.typical_value(), otherwise=file.calibrated_value(key))
        for key, estimated in file.estimated.items()
    }
    units = natural_units(numeric.at(typical), are_logged)
    if options.start != Start.DIFFUSE:
        return units
    # Only the units' ratios matter to the solver. But the filter takes a diffuse direction that is
    # much shorter than one for rounding, and none is that short if no unit is above one.
    largest = units.variables.max()
    return Units(units.variables / largest, units.static, units.dynamic / largest)


def _check_shocks(system: System) -> None:
    """Checks that measurement errors belong to observed series, and that the data have a density."""
    file, observed = system.graph.file, system.observed
    for key, estimated in file.estimated.items():
        if file.kinds[key[-1]] == "var" and not set(key[1:]) <= set(observed):
            raise estimated.piece.error(
                "this is a measurement error, but its variable is not in varobs"
            )
    moments = system.graph.moments()
    sds = [moments.get(("stderr", name), 0) for name in (*system.shocks, *observed)]
    sources = sum(isinstance(sd, Node) or sd != 0 for sd in sds)
    if sources < len(file.observed):
        file.why_no_likelihood = (
            f"{file.name} has {sources} shocks and measurement errors with a variance, for "
            f"{len(observed)} observed series, so the data have no density"
        )


def _check_fixed_parameters(graph: Graph) -> None:
    """Requires each to be finite, and warns of one that the user may expect to follow an estimate."""
    file = graph.file
    for name in sorted(graph.fixed_parameters_used):
        sources = file.derived_from.get(name, ())
        estimated_sources = sorted(source for source in sources if (source,) in file.estimated)
        if estimated_sources:
            file.warnings.append(
                f"{name} is worked out once from {', '.join(estimated_sources)}, and, as in Dynare, "
                "does not follow the estimate. If it should, define it with # in the model block."
            )
        value = file.parameter(name)
        if not math.isfinite(value):
            raise InputError(f"the parameter {name} is {value}")
