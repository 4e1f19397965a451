"""Runs a page's Python examples as they are printed, and then its fits again on other seeds."""

import contextlib
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import seqpost as sp
from scipy import stats
from seqpost._api import batches, many

ROOT = Path(__file__).parents[2]
SEEDS = 10
# Where ten fits of the printed size would take minutes, the other nine are of this size.
SMALLER = {"groups": 8, "particles": 256}


def blocks(page, language="python"):
    """Returns the code of each of the page's fenced blocks in this language."""
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", (ROOT / page).read_text())


class Call(NamedTuple):
    """One of a page's calls to `sample`, whether its own or through `compare` or `sample_many`."""

    arguments: tuple
    options: dict
    fit: sp.Fit


def run(page, folder, only=slice(None)):
    """Runs the page's blocks in `folder`, and returns the names that they define and their fits."""
    calls, sample = [], sp.sample

    def recorded(*arguments, **options):
        # A page that gives no seed would otherwise make this test pass or fail by chance.
        options["seed"] = options.get("seed", 1)
        calls.append(Call(arguments, options, sample(*arguments, **options)))
        return calls[-1].fit

    prepare, run_together, calls_by_prepared = batches.prepare, batches.run_together, {}

    def recorded_prepare(*arguments, **options):
        prepared = prepare(*arguments, **options)
        calls_by_prepared[id(prepared)] = arguments, options
        return prepared

    def recorded_run(prepared, show):
        fits = run_together(prepared, show)
        calls.extend(
            Call(*calls_by_prepared[id(one)], fit) for one, fit in zip(prepared, fits, strict=True)
        )
        return fits

    # Nothing is defined beforehand, so a page must make its own imports and load its own data.
    names = {"__name__": "__main__"}
    with pytest.MonkeyPatch.context() as patch, contextlib.chdir(folder):
        patch.setattr(sp, "sample", recorded)
        patch.setattr(batches, "prepare", recorded_prepare)
        patch.setattr(batches, "run_together", recorded_run)
        patch.setattr(many, "resolve_seed", lambda seed: 1 if seed is None else seed)
        assert blocks(page)[only]
        for block in blocks(page)[only]:
            exec(compile(block, page, "exec"), names)
    for call in calls:
        assert np.isfinite(call.fit.log_ml.value) and call.fit.log_ml.nse < 0.1, call.fit
    return names, calls


def assert_seeds_agree(calls, largest_nse=0.03, **size):
    """Checks that each seed's log ML agrees with the others'. It fails by chance once in 10,000."""
    assert calls
    for arguments, options, first in calls:
        others = (
            sp.sample(*arguments, **options | size | {"seed": s}) for s in range(2, SEEDS + 1)
        )
        estimates = [first.log_ml, *(fit.log_ml for fit in others)]
        values, errors = np.array([(one.value, one.nse) for one in estimates]).T
        assert np.isfinite(values).all() and errors.max() < largest_nse, (first.model, estimates)
        mean_of_others = (values.sum() - values) / (SEEDS - 1)
        its_error = np.sqrt((errors**2).sum() - errors**2) / (SEEDS - 1)
        limit = stats.t.isf(0.00005 / SEEDS, estimates[-1].groups - 1) * np.hypot(errors, its_error)
        assert (abs(values - mean_of_others) <= limit).all(), (first.model, estimates)
