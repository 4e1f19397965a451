"""A NumPyro model's prior, likelihood and replicates, as JAX programs of theta."""

import contextlib
import functools
from collections.abc import Collection
from typing import Any

import numpy as np

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._priors import audit

from .. import constants
from ..jax.audit import (
    TRIALS,
    require_indices_in_range,
    require_no_random_numbers,
    require_repeatable,
)
from ..jax.program import Program
from ..jax.widening import widened
from .coordinates import Coordinates, coordinates_of
from .densities import log_densities
from .enumeration import enumerated, summed_by_row
from .imputation import draw_for, log_prior_of
from .source import CULPRIT, Run, Site, Source, key_for, new_seeds, part_for
from .survey import Survey

_Choice = tuple[Any, dict[str, Any] | None]


def _drawn(site: Site, seeds: Any) -> Any:
    """Draws a site from its own distribution."""
    return site["fn"].sample(key_for(site, seeds), site["kwargs"]["sample_shape"])


class Graph:
    """A model's programs. It also serves as the joint prior of theta.

    A program that draws takes two seeds, after any other numbers in its vector.
    """

    # This tells the prior that `require_proper` has already audited it.
    is_tested = True

    def __init__(self, source: Source, survey: Survey) -> None:
        self.source, self.survey = source, survey

    def __getstate__(self) -> dict[str, Any]:
        """Leaves out the programs, which another process records again for itself."""
        return {"source": self.source, "survey": self.survey}

    def _coordinates(self, site: Site) -> Coordinates:
        return coordinates_of(site, self.survey.free[site["name"]].is_standardised)

    def _theta_from(self, run: Run) -> Any:
        import jax.numpy as jnp

        return jnp.concatenate([run.notes[name]["x"].ravel() for name in self.survey.free])

    def _run_at(self, theta: Any, seeds: Any = None) -> Run:
        """Runs the model at theta. The labels are drawn or, without seeds, are zeros that stand in."""
        import jax.numpy as jnp

        def choose(site: Site) -> _Choice:
            if site["is_observed"]:
                return None, None
            if site["name"] in self.survey.labels:
                if seeds is not None:
                    return _drawn(site, seeds), None
                return jnp.zeros(site["kwargs"]["sample_shape"] + site["fn"].shape(), int), None
            coordinates, x = self._coordinates(site), self.survey.part_of(theta, site)
            note = {
                "value": coordinates.value(x),
                "log_density": coordinates.log_density(x),
                "log_jacobian": coordinates.log_jacobian(x),
            }
            return note["value"], note

        sites, notes = run = self.source.run(choose)
        for name, gaps in self.survey.gaps.items():
            notes[name]["log_density"] = log_prior_of(gaps, sites) + notes[name]["log_jacobian"]
        return run

    # The densities.

    def _evaluate(self, theta: Any) -> dict[str, Any]:
        """Returns all that depends on theta alone. Each program below keeps the part that it needs."""
        import jax.numpy as jnp

        survey, (sites, notes) = self.survey, self._run_at(theta)
        values = {name: notes[name]["value"] for name in survey.free}
        prior = sum(
            notes[name]["log_jacobian" if free.is_mixed else "log_density"].sum()
            for name, free in survey.free.items()
        )
        terms = [*survey.observed, *survey.potentials]
        if survey.labels:
            of_mixed_priors, by_site = self._summed_over_labels(values, terms)
            prior += of_mixed_priors
        else:
            by_site = {
                name: log_densities(sites[name]["fn"], sites[name]["value"]) for name in terms
            }
        for gaps in survey.gaps.values():
            if gaps.host in by_site:  # The prior has counted these.
                by_site[gaps.host] = by_site[gaps.host].ravel().at[gaps.places].set(0)
        if survey.has_rows:
            by_row = [by_site[name].ravel() for name in survey.observed]
            for place, observed in enumerate(survey.observed.values()):
                if len(observed.seen_rows) < by_row[place].size:
                    by_row[place] = by_row[place][observed.seen_rows]
            rows = jnp.concatenate(by_row)
        else:
            rows = jnp.atleast_1d(sum(logs.sum() for logs in by_site.values()))
        return {
            "prior": prior,
            "jacobian": sum(notes[name]["log_jacobian"].sum() for name in survey.free),
            "rows": rows.astype(float),
            "reported": [values.get(name, sites[name]["value"]) for name in survey.reported],
        }

    def _summed_over_labels(
        self, values: dict[str, Any], terms: list[str]
    ) -> tuple[Any, dict[str, Any]]:
        """Returns the log prior of the sites that depend on labels, and the likelihood under one name."""
        survey = self.survey
        summed = functools.partial(enumerated, self.source, survey.plates, values)
        mixed = [name for name, free in survey.free.items() if free.is_mixed]
        joint, trace = summed([*survey.labels, *mixed, *terms])
        if survey.has_rows:
            return 0, {terms[0]: summed_by_row(trace, [*survey.labels, *terms], survey.plates)}
        prior = summed([*survey.labels, *mixed])[0] if mixed else 0
        return prior, {terms[0]: joint - prior}

    @functools.cached_property
    def _recorded(self) -> Program:
        """The model as it was written. Only this record knows the user's lines, which the audit names."""
        return Program(self._evaluate, np.zeros(self.survey.dims), culprit=CULPRIT)

    @functools.cached_property
    def _at_theta(self) -> Program:
        return widened(self._recorded)

    def require_sound(self) -> None:
        """Raises if the model is random or differs from run to run, or indexes an array out of range."""
        theta = np.random.default_rng(0).normal(size=(TRIALS, self.survey.dims))
        require_no_random_numbers(self._recorded)
        require_repeatable(self._recorded, Program(self._evaluate, theta[0], culprit=CULPRIT))
        require_indices_in_range(self._recorded, theta)

    def has_observed_parent(self, names: Collection[str]) -> bool:
        """Returns whether any of these sites' distributions is computed from an observed site's value."""
        import jax
        import jax.numpy as jnp

        def distributions(switch: Any) -> list[Any]:
            def choose(site: Site) -> _Choice:
                if site["is_observed"]:
                    value = jnp.asarray(site["value"])
                    return jnp.where(switch[0] > 0, value, jnp.zeros_like(value)), None
                if site["name"] in self.survey.labels:
                    return _drawn(site, jnp.zeros(2)), None
                coordinates = self._coordinates(site)
                # Whatever reads a filler reads the data that it has been written into.
                x = switch[0] if site["name"] in self.survey.gaps else 0.0
                return coordinates.value(jnp.full(coordinates.shape, x)), None

            sites = self.source.run(choose).sites
            hosts = {name: gaps.host for name, gaps in self.survey.gaps.items()}
            leaves = jax.tree.leaves([sites[hosts.get(name, name)]["fn"] for name in names])
            return [leaf for leaf in leaves if isinstance(leaf, jax.Array)]

        return Program(distributions, np.zeros(1), culprit=CULPRIT).reads_its_draw()

    def program_of(self, quantity: str) -> Program:
        """Returns the program of "prior", "jacobian", "rows" or "reported"."""
        return self._at_theta.then(lambda results: results[quantity])

    @functools.cached_property
    def reported(self) -> Program:
        return self.program_of("reported")

    @functools.cached_property
    def logpdf(self) -> Program:
        return self.program_of("prior")

    @functools.cached_property
    def prior_gradient(self) -> Program:
        return self.logpdf.gradient()

    @functools.cached_property
    def _log_jacobian(self) -> Program:
        return self.program_of("jacobian")

    def log_density_gradient(self, theta: Floats) -> Floats:
        return np.asarray(self.prior_gradient(theta))

    def log_jacobian(self, theta: Floats) -> Floats:
        return np.asarray(self._log_jacobian(theta))

    # Draws from the prior.

    def _draw_theta(self, seeds: Any) -> Any:
        # A filler comes before the host that has its distribution, so each takes a run of its own.
        fillers: dict[str, Any] = {}
        for name, gaps in self.survey.gaps.items():
            sites = self._run_drawing(seeds, fillers).sites
            fillers[name] = draw_for(gaps, sites, key_for(sites[name], seeds))
        return self._theta_from(self._run_drawing(seeds, fillers))

    def _run_drawing(self, seeds: Any, fillers: dict[str, Any]) -> Run:
        """Draws all but the fillers. One that is not yet given is NaN, as is all that depends on it."""
        import jax.numpy as jnp

        def choose(site: Site) -> _Choice:
            # The density of a site with an observed parent is given the data, so its draws must be.
            if site["is_observed"]:
                return None, None
            if site["name"] in self.survey.labels:
                return _drawn(site, seeds), None
            coordinates = self._coordinates(site)
            if site["name"] in fillers:
                x = coordinates.of_value(fillers[site["name"]].reshape(coordinates.value_shape))
            elif site["name"] in self.survey.gaps:
                x = jnp.full(coordinates.shape, seeds[0] * jnp.nan)
            else:
                x = coordinates.draw(key_for(site, seeds))
            return coordinates.value(x), {"x": x}

        return self.source.run(choose)

    @functools.cached_property
    def _sampler(self) -> Program:
        return Program(self._draw_theta, np.zeros(2), culprit=CULPRIT)

    def rvs(self, size: int, random_state: np.random.Generator) -> Floats:
        """Draws theta from the prior, as (size, dims)."""
        return constants.within_bounds(self._sampler(new_seeds(size, random_state)))

    def require_proper(self) -> None:
        """Raises unless each free site's draws follow its density, given its parents."""

        def factors(point: Any) -> list[Any]:
            # The seeds of a draw give its labels again, and those may be parents too.
            notes = self._run_at(point[:-2], point[-2:]).notes
            return [notes[name]["log_density"].sum() for name in self.survey.free]

        seeds = new_seeds(audit.DRAWS, np.random.default_rng(0))
        program = Program(factors, np.zeros(self.survey.dims + 2), culprit=CULPRIT)
        variables = [
            constants.Variable(name, free.distribution, free.columns, free.is_bounded)
            for name, free in self.survey.free.items()
            if free.columns.stop > free.columns.start
        ]
        places = [list(self.survey.free).index(variable.name) for variable in variables]

        def factors_at(theta: Floats) -> list[Floats]:
            by_site = program(np.hstack([theta, seeds]))
            return [by_site[place] for place in places]

        draws = constants.within_bounds(self._sampler(seeds))
        for name, gaps in self.survey.gaps.items():
            if np.isnan(draws[:, self.survey.free[name].columns]).any(axis=1).all():
                raise InputError(
                    f"{name!r} fills gaps in {gaps.host!r}, whose distribution there depends on those "
                    "very values, or is undefined. Write such a series as a scan, with obs_mask="
                )
        constants.require_proper_priors(variables, draws, factors_at)

    # Draws that were made elsewhere.

    def theta_of(self, draws: dict[str, Floats]) -> Floats:
        """Returns theta, as (dims, n), from draws of the free sites on their own scale."""
        reported = self.survey.reported
        shapes = {
            name: tuple(reported[name].values()) for name in self.survey.free if name in reported
        }
        if missing := [name for name in shapes if name not in draws]:
            raise InputError(f"it has no value for {', '.join(missing)}")
        sizes = [int(np.prod(shape)) for shape in shapes.values()]
        try:
            columns = [
                np.reshape(draws[name], (-1, size))
                for name, size in zip(shapes, sizes, strict=True)
            ]
            points = np.hstack(columns).astype(float)
        except (TypeError, ValueError) as error:
            raise InputError(f"its shapes are not the model's: {error}") from None

        def to_theta(point: Any) -> Any:
            import jax.numpy as jnp

            flat = dict(zip(shapes, jnp.split(point, np.cumsum(sizes)[:-1]), strict=True))

            def choose(site: Site) -> _Choice:
                if site["is_observed"]:
                    return None, None
                if site["name"] in self.survey.labels:
                    return _drawn(site, jnp.zeros(2)), None
                coordinates = self._coordinates(site)
                value = jnp.zeros(
                    coordinates.value_shape
                )  # A site with no elements needs no draws.
                if site["name"] in shapes:
                    value = part_for(site, flat[site["name"]].reshape(shapes[site["name"]]))
                return value, {"x": coordinates.of_value(value)}

            return self._theta_from(self.source.run(choose))

        theta = Program(to_theta, points[0], culprit=CULPRIT)(points)
        for name, free in self.survey.free.items():
            if np.isnan(theta[:, free.columns]).any():
                raise InputError(f"{name} is NaN or outside the prior's support")
        return np.asarray(theta.T)

    # Replicates of the data.

    def _replicate(self, point: Any) -> list[Any]:
        import jax.numpy as jnp

        notes, seeds = self._run_at(point[:-2]).notes, point[-2:]

        def choose(site: Site) -> _Choice:
            if site["name"] in self.survey.free:
                return part_for(site, notes[site["name"]]["value"]), None
            if site["name"] in self.survey.labels:
                return _drawn(site, seeds), None
            # The data may have axes along which their distribution is the same.
            shape = jnp.broadcast_shapes(jnp.shape(site["value"]), site["fn"].shape())
            site["fn"] = site["fn"].expand(shape[: len(shape) - site["fn"].event_dim])
            value = site["fn"].sample(key_for(site, seeds))
            # A scan may carry the value, and must then find the type that the data have.
            return value.astype(jnp.result_type(value, jnp.asarray(site["value"]))), None

        sites = self.source.run(choose).sites
        return [
            jnp.where(
                np.isnan(data.values), jnp.nan, sites[name]["value"].reshape(data.values.shape)
            )
            for name, data in self.survey.observed.items()
        ]

    @functools.cached_property
    def _replicator(self) -> Program:
        return Program(self._replicate, np.zeros(self.survey.dims + 2), culprit=CULPRIT)

    def record_replicates(self) -> None:
        """Records them now, before the user can change any global variable that the model reads."""
        # A model that cannot draw can still be fitted. The error recurs if replicates are asked for.
        with contextlib.suppress(InputError):
            _ = self._replicator

    def replicates(self, theta: Floats, rng: np.random.Generator) -> list[Floats]:
        """Draws each observed site anew at (n, dims) points. What is masked in the data is NaN."""
        return list(self._replicator(np.hstack([theta, new_seeds(len(theta), rng)])))
