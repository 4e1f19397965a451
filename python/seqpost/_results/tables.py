"""A run's record as DataFrames."""

import numpy as np
import pandas as pd

from .results import Results


def observation_index(size: int, dates: pd.DatetimeIndex | None) -> pd.Index:
    return pd.RangeIndex(1, size + 1, name="observation") if dates is None else dates


def predictive(results: Results, dates: pd.DatetimeIndex | None) -> pd.DataFrame:
    """Power tempering sees no single observation, so there every value is NaN."""
    columns = ["log_pl", "nse", "pit", "rss"]
    index = observation_index(results.size, dates)
    if len(results.predictive["observations"]) < results.size:
        return pd.DataFrame(np.nan, index=index, columns=columns)
    return pd.DataFrame({name: results.predictive[name] for name in columns}, index=index)


def _mean_rne(rne: np.ndarray) -> np.ndarray:
    return pd.DataFrame(rne).mean(axis=1).to_numpy()


def cycles(results: Results, dates: pd.DatetimeIndex | None) -> pd.DataFrame:
    planned = results.plan.cycles
    reached = np.array([cycle.position.stop for cycle in planned])
    counts = np.array([len(cycle.steps) for cycle in planned])
    ends = counts.cumsum()
    columns = {
        "observation": reached,
        **({} if dates is None else {"date": dates[reached - 1]}),
        "power": [cycle.position.power or 1.0 for cycle in planned],
        "rss": results.cycles["rss"],
        "steps": counts,
        "acceptance": np.add.reduceat(results.steps["acceptance"], ends - counts) / counts,
        "rne": _mean_rne(results.steps["rne"][ends - 1]),
        "correlation": results.cycles["correlation"],
    }
    return pd.DataFrame(columns, index=pd.RangeIndex(1, len(planned) + 1, name="cycle"))


def steps(results: Results) -> pd.DataFrame:
    rows = [
        (number, cycle.position.stop, step.move, step.size)
        for number, cycle in enumerate(results.plan.cycles, 1)
        for step in cycle.steps
    ]
    rne = results.steps["rne"]
    statistics = {"acceptance": results.steps["acceptance"], "rne": _mean_rne(rne)}
    statistics |= {f"rne_{name}": rne[:, i] for i, name in enumerate(results.test_functions)}
    table = pd.DataFrame(rows, columns=["cycle", "observation", "move", "step_size"])
    table = pd.concat([table, pd.DataFrame(statistics)], axis=1)
    return table.set_axis(pd.RangeIndex(1, len(rows) + 1, name="step"))
