"""Tries a user's step on draws from the prior, to learn its form and to catch the usual mistakes."""

from typing import NamedTuple

import numpy as np

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._priors.prior import Prior
from seqpost._tracing.agreement import NUDGE
from seqpost._tracing.numpy_step import Stepper
from seqpost._tracing.standins import Swapper
from seqpost._tracing.user_code import as_input_error

# The trial recognises the axis of particles by its length, so it takes the first of these that no
# parameter or table has. Each is twice a prime, which a product of two other lengths seldom is.
_PARTICLE_COUNTS = (118, 134, 142, 146, 158, 166, 178, 194, 202)
# With more rows than this, the trial avoids the cost of freezing a SciPy distribution at each.
_FEW_ROWS = 200
# A second run on so few particles and rows shows whether the particles affect each other.
_PARTICLES_RUN_ALONE = 5
_ROWS_RUN_ALONE = 20
# The share of its densities that must be unchanged. A chaotic recursion may change the others.
_LEAST_SHARE_UNCHANGED = 0.7
# Each caption costs two runs of the step, so none is sought for more regressors than this.
_MOST_CAPTIONS = 60


class Trial(NamedTuple):
    """Draws from the prior, and NumPy's log densities there, of shape (draws, rows)."""

    theta: Floats
    log_densities: Floats
    # The same, with each parameter moved by a share of up to `NUDGE`.
    nudged_log_densities: Floats


def run_trial(stepper: Stepper, prior: Prior, rows: Floats) -> Trial:
    """Runs the step on all the rows. This also fills in what the stepper knows of its form."""
    lengths_in_use = {size for shape in (*prior.shapes.values(), rows.shape) for size in shape}
    count = next(count for count in _PARTICLE_COUNTS if count not in lengths_in_use)
    rng = np.random.default_rng(0)
    theta = prior.draw(count // 2, rng)
    natural = prior.constrain(theta)[0]
    natural = np.hstack([natural, natural * (1 + NUDGE * rng.uniform(-1, 1, natural.shape))])

    def parameters(particles: int = count) -> dict[str, Floats]:
        return prior.named(natural[:, :particles].copy())  # The step may write to its arguments.

    users_step = stepper.step
    few, first_rows = _PARTICLES_RUN_ALONE, rows[:_ROWS_RUN_ALONE]
    try:
        with np.errstate(all="ignore"):
            stepper.discover_form(parameters(), count, rows)
            alone, _ = stepper.run(parameters(few), few, first_rows, None)
            if len(rows) > _FEW_ROWS:
                stepper.step = Swapper(traced=False)(users_step)
            log_densities, _ = stepper.run(parameters(), count, rows, None, notes_form=True)
            stepper.step = users_step
            peeks = stepper.peeks_at_outcome(parameters(), count, rows[0])
    except InputError:
        raise
    except Exception as error:
        raise as_input_error(error) from error

    among_others = log_densities[:few, : len(first_rows)]
    if np.isclose(alone, among_others, 1e-6, 1e-9, equal_nan=True).mean() < _LEAST_SHARE_UNCHANGED:
        raise InputError(
            "step mixes the particles: each one's density changes with the others. Give each sum, "
            "mean or max an axis; the first axis of a parameter is the particles"
        )
    if peeks:
        raise InputError("the distribution that step returns may not depend on the outcome itself")
    return Trial(theta, *np.split(log_densities, 2))


@np.errstate(all="ignore")
def find_captions(stepper: Stepper, prior: Prior, rows: Floats, theta: Floats) -> dict[str, str]:
    """Labels the elements of each vector of coefficients by their regressors, as in `b[age]`.

    A vector counts as coefficients if each element changes the likelihood where its own regressor
    is one, and has no effect where that is zero.
    """
    regressors = stepper.columns[1] if len(stepper.columns) > 1 else ()
    if not 0 < len(regressors) <= _MOST_CAPTIONS:
        return {}
    twins = np.repeat(prior.constrain(theta[:, :1])[0], 2, axis=1)

    def has_effect(element: str, column: int, regressor: float) -> bool:
        made_up_rows, natural = rows[:2].copy(), twins.copy()
        made_up_rows[:, stepper.width + column] = regressor
        natural[prior.names.index(element), 1] = 0.123  # Any other value would do.
        try:
            (before, after), _ = stepper.run(prior.named(natural), 2, made_up_rows, None)
        except Exception:
            # The step need not accept made-up rows. This answer gives the vector no captions.
            return regressor == 0
        return not np.array_equal(before, after)

    captions: dict[str, str] = {}
    for vector, shape in prior.shapes.items():
        if shape != (len(regressors),):
            continue
        elements = {f"{vector}[{i}]": f"{vector}[{name}]" for i, name in enumerate(regressors)}
        if all(
            has_effect(element, column, 1) and not has_effect(element, column, 0)
            for column, element in enumerate(elements)
        ):
            captions |= elements
    return captions
