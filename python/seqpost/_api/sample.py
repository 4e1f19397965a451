"""The entry point, which fits one model."""

from collections.abc import Iterable, Sequence
from typing import Any

from seqpost._ground.settings import Settings
from seqpost._ground.types import Functions, PathLike, When
from seqpost._model.model import Model
from seqpost._results.display.progress import Progress

from .design import Design
from .fit import Fit
from .prepare import prepare, run_together


def sample(
    model: Model,
    settings: Settings | None = None,
    *,
    groups: int | None = None,
    particles: int | None = None,
    nse: float | None = None,
    seed: int | None = None,
    device: str | Sequence[str] = "auto",
    threads: int | None = None,
    precision: str | None = None,
    hybrid: bool = False,
    design: Design | None = None,
    burn_in: When | None = None,
    report_at: When | Iterable[When] = (),
    functions: Functions | None = None,
    checkpoint: PathLike | None = None,
    client: Any = None,
    progress: bool | None = None,
    design_groups: int | None = None,
    batch_groups: int | None = None,
    start: Any = None,
) -> Fit:
    """Fits a model: simulates its posterior, and estimates its marginal likelihood.

    Only the model is needed. Give a `seed` to make the result repeatable.

    Args:
        model: The prior, the data and the likelihood, such as `sp.GARCH(returns)`.
        settings: The algorithm's choices. The default is `Settings()`.
        groups: The number of independent groups of particles, J, which is 32 by default. Numerical
            standard errors come from comparing the groups.
        particles: The particles in each group, N. The default is 1,024, or fewer where each is dear.
        nse: The numerical standard error that log ML should have. A pilot fixes the number of
            draws for it, and a run that falls short says so.
        seed: The same seed gives the same bits on the same kind of device. If there is none, one
            is drawn, and `fit.seed` keeps it.
        device: "auto", "cpu", "cuda" or a numbered card such as "cuda:1". A list of devices
            shares a replay.
        threads: The CPU threads. By default there is one for each core that this process may use.
        precision: "mixed" or "double". The default is the model's own choice.
        hybrid: Whether to run adaptively, and then to replay that design with fresh particles. The
            fit is the replay's.
        design: An earlier fit's design, to replay with any number of groups and particles.
        burn_in: The first observations, which the log score leaves out: their count, or their last
            date. By default they are any first rows that scaled the prior.
        report_at: Further counts or dates at which to compute the posterior's moments.
        functions: Further functions of interest, by name. Each takes a mapping from the
            parameters' names to arrays of particles, and returns an array with the particles first.
        checkpoint: A file from which the same call resumes after an interruption.
        client: A `dask.distributed.Client`, whose workers share the replay.
        progress: Whether to show progress on standard error. By default it shows on a terminal.
        design_groups: The groups in a hybrid run's first pass. By default they are all of them, or
            at most 32 if the replay is shared.
        batch_groups: How many groups a device replays at once. It never changes the result.
        start: Posterior draws from elsewhere, by name, as a DataFrame, a dict or ArviZ's tree. The
            proposal is learnt from them, and no other mode is searched for.

    Returns:
        The `Fit`. Print it for a summary, and read its `warnings`.

    Examples:
        >>> import seqpost as sp
        >>> model = sp.LinearRegression.from_formula("body_mass ~ flipper_length", sp.datasets.penguins())
        >>> fit = sp.sample(model, seed=1)
        >>> print(f"{fit.moments().loc['flipper_length', 'mean']:.0f} grams for each millimetre")
        50 grams for each millimetre
        >>> fit.log_ml.nse < 0.01
        True
    """
    prepared = prepare(
        model,
        settings,
        groups=groups,
        particles=particles,
        nse=nse,
        seed=seed,
        device=device,
        threads=threads,
        precision=precision,
        hybrid=hybrid,
        design=design,
        burn_in=burn_in,
        report_at=report_at,
        functions=functions,
        checkpoint=checkpoint,
        client=client,
        design_groups=design_groups,
        batch_groups=batch_groups,
        start=start,
    )
    with Progress(progress, model.name) as display:
        return run_together([prepared], display.show)[0]
