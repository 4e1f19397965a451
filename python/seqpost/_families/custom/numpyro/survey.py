"""Finds a NumPyro model's sites, and refuses by name whatever would make its log ML wrong."""

import math
from typing import Any

import numpy as np

from seqpost._ground.errors import InputError

from .. import constants
from ..extras import require_extra
from ..jax.program import Program
from .coordinates import coordinates_of, family_of
from .densities import parts_of, unwrapped
from .enumeration import enumerated, label_count, own_name
from .imputation import can_host, refuse_filler
from .row_labels import index_of
from .sites import Dims, Filler, Free, Gaps, Observed
from .source import CULPRIT, Run, Site, Source, part_for, time_of

# A row's labels are summed on their own only if they have at most this many combinations.
_MOST_COMBINATIONS = 4096


def is_label(site: Site) -> bool:
    """Returns whether a site that is not observed is discrete."""
    return bool(site["fn"].support.is_discrete)


class Survey:
    """What a model holds, as far as one run shows it. `complete_by_trials` finds the rest.

    Attributes:
        free: the continuous sites that are not observed.
        labels: how many values each discrete one takes.
        observed: the sites that hold data.
        fillers: the free sites that have no density of their own.
        gaps: where each of those stands in an observed site, in the order of the observed sites.
        potentials: in words, each other term of the likelihood.
        reported: the free and the deterministic sites that a fit shows.
        scanned: the sites that are inside a `scan`.
        plates: how many axes the plates take.
    """

    def __init__(self, source: Source) -> None:
        self.free: dict[str, Free] = {}
        self.labels: dict[str, int] = {}
        self.observed: dict[str, Observed] = {}
        self.fillers: dict[str, Filler] = {}
        self.gaps: dict[str, Gaps] = {}
        self.potentials: dict[str, str] = {}
        self.reported: dict[str, Dims] = {}
        self.scanned: set[str] = set()
        self.has_masked_labels = False
        self.warnings: list[str] = []
        self.dims = self.plates = 0
        # ArviZ's tree has these two dims already.
        self._dim_sizes = {"chain": -1, "draw": -1}
        # How many axes a free site's coordinates have at one call, before any scan stacks them.
        self._own_axes: dict[str, int] = {}

        # JAX only records this run, so nothing is computed. Its sites are good for their shapes.
        runs: list[Run] = []
        Program(lambda _: runs.append(source.run(self._meet)), np.zeros(1), culprit=CULPRIT)
        sites = runs[0].sites
        for site in sites.values():
            self._classify(site, runs[0])
        if not self.free or not (self.observed or self.potentials):
            raise InputError(
                "the NumPyro model needs at least one continuous site that is free, and one that is "
                "observed. Pass from_numpyro the arguments that you would pass to MCMC.run"
            )
        self._label_shapes = {sites[name]["value"].shape for name in self.labels}
        for name in self.fillers:
            self._find_possible_hosts(name, sites)
        if self.labels:
            self._find_what_labels_reach(source, sites)

    @property
    def has_rows(self) -> bool:
        """Whether the likelihood is a product of the rows' densities, each given those before it."""
        # A scan takes several sites in turn, while rows would take one site after another.
        if self.potentials or (len(self.observed) > 1 and self.scanned & self.observed.keys()):
            return False
        if not self.labels:
            return True
        has_mixed_priors = any(one.is_mixed for one in self.free.values())
        if self.scanned or len(self.observed) > 1 or has_mixed_priors:
            return False
        (observed,) = self.observed.values()
        each_has_its_own = self._label_shapes == {tuple(observed.row_dims.values())}
        return each_has_its_own and math.prod(self.labels.values()) <= _MOST_COMBINATIONS

    def part_of(self, theta: Any, site: Site) -> Any:
        """Returns the coordinates that this call of a free site takes from theta."""
        free = self.free[site["name"]]
        return part_for(site, theta[free.columns].reshape(free.shape))

    # The first run, which shows each site's kind and shape.

    def _meet(self, site: Site) -> tuple[Any, dict[str, Any] | None]:
        """Gives a site any value in its support."""
        import jax.numpy as jnp

        name, (law, _) = site["name"], unwrapped(site["fn"])
        if time_of(site) is not None:
            self.scanned.add(name)
        if site["is_observed"]:
            return None, None
        if site["value"] is not None:
            raise InputError(
                f"{name!r} has its value substituted. Use handlers.condition to observe it, or "
                "handlers.do to fix it"
            )
        if is_label(site):
            if not site["fn"].has_enumerate_support:
                raise InputError(
                    f"{name!r} is discrete, and NumPyro cannot enumerate it ({type(law).__name__}). "
                    "A site that can be summed out has finitely many values, and plates for its axes"
                )
            self.labels[name] = label_count(site)
            return jnp.zeros(tuple(site["kwargs"]["sample_shape"]) + site["fn"].shape(), int), None
        try:
            coordinates = coordinates_of(site)
        except NotImplementedError:
            raise InputError(
                f"NumPyro cannot map the support of {name!r} ({type(law).__name__}) to the real "
                "line. Use one of its reparameterisers"
            ) from None
        x = jnp.zeros(coordinates.shape)
        self._own_axes[name] = x.ndim
        return coordinates.value(x), {"x": x, "value": coordinates.value(x)}

    def _classify(self, site: Site, run: Run) -> None:
        name = site["name"]
        # LocScaleReparam leaves its degree of centring as a `param`, on which log ML does not depend.
        is_unset = site["type"] == "param" and not site.get("is_held")
        if site["type"] == "mutable" or (is_unset and not name.endswith("_centered")):
            raise InputError(
                f"{name!r} is a numpyro.{site['type']}, and so has no prior. Give it one with "
                "numpyro.sample, or a fixed value with handlers.substitute"
            )
        value = site["value"]
        count = 1 if isinstance(value, int | float) else getattr(value, "size", 0)
        if site["type"] == "deterministic" and count:
            self.reported[name] = self._dims_of(site, np.shape(value), 0)
        if site["type"] != "sample":
            return
        scale = site["scale"]
        if scale is not None and not (isinstance(scale, int | float) and scale == 1):
            constants.refuse_rescaled(name, "handlers.scale or a subsample")
        self.plates = max([self.plates, *(-plate.dim for plate in site["cond_indep_stack"])])
        if site["is_observed"]:
            self._add_observed(site)
        elif name in self.labels:
            self.has_masked_labels |= unwrapped(site["fn"])[1] is not None
        else:
            self._add_free(site, run)

    def _add_free(self, site: Site, run: Run) -> None:
        from numpyro.distributions import constraints

        name, (law, mask) = site["name"], unwrapped(site["fn"])
        if name not in run.notes:
            raise InputError(f"{name!r} is renamed or hidden by a handler around a scan")
        families = [family_of(part) for part in parts_of(law)]
        if run.notes[name]["x"].ndim > self._own_axes[name] + 1:
            raise InputError(
                f"{name!r} is inside two scans, which NumPyro does not support. Make one of them a plate"
            )
        if "ImproperUniform" in families:
            self.fillers[name] = Filler("ImproperUniform", [])
        if "Delta" in families:
            raise InputError(
                f"{name!r} has a Delta prior, which has no density. Use numpyro.deterministic"
            )
        # `obs_mask` makes such a site, and never uses its masked values. So they may keep their prior.
        is_imputed = name.endswith("_unobserved") and f"{name[:-10]}observed" in run.sites
        # Data with no gaps leave their filler with no elements, and so with nothing to be improper.
        if mask is not None and not is_imputed and run.notes[name]["x"].size:
            if mask is not False:
                refuse_filler(name, "it is masked")
            self.fillers[name] = Filler("it is masked", [])
        if "" in families:
            self.warnings.append(constants.own_prior_warning(name, "log_prob"))
        note, support = run.notes[name], getattr(law.support, "base_constraint", law.support)
        columns = slice(self.dims, self.dims + note["x"].size)
        is_bounded = support is not constraints.real
        self.free[name] = Free(type(law).__name__, note["x"].shape, columns, is_bounded)
        self.dims = columns.stop
        if note["value"].size:
            self.reported[name] = self._dims_of(site, note["value"].shape, site["fn"].event_dim)

    def _add_observed(self, site: Site) -> None:
        name, distribution = site["name"], site["fn"]
        families = [family_of(part) for part in parts_of(distribution)]
        if "Unit" in families or "Delta" in families:
            self.potentials[name] = f"the factor {name!r}"
            return
        if "ImproperUniform" in families:
            constants.refuse_improper_data(name, "ImproperUniform")
        given = np.shape(site["value"])
        shape = np.broadcast_shapes(given, distribution.shape())
        if 1 < math.prod(given) < math.prod(shape):
            raise InputError(
                f"the observed {name!r} has shape {given}, but its distribution has shape "
                f"{distribution.shape()}, so each value would be counted several times"
            )
        dims = self._dims_of(site, shape, distribution.event_dim)
        row_dims = dict(list(dims.items())[: len(shape) - distribution.event_dim])
        is_discrete: bool | None = bool(distribution.support.is_discrete)
        if not is_discrete and any(
            not one or "Censored" in one or "Hurdle" in one for one in families
        ):
            is_discrete = None
        index = index_of(site["value"], row_dims)
        self.observed[name] = Observed(np.empty(shape), dims, row_dims, is_discrete, index)

    def _dims_of(self, site: Site, shape: tuple[int, ...], event_dim: int) -> Dims:
        """Names an array's axes after the plates that they lie along, or else as ArviZ would."""
        names = [f"{site['name']}_dim_{axis}" for axis in range(len(shape))]
        for plate in site.get("cond_indep_stack", ()):
            axis = len(shape) - event_dim + plate.dim
            lies_along = axis >= 0 and shape[axis] == plate.size
            # Plates of different sizes may share a name, but dims may not.
            if lies_along and self._dim_sizes.setdefault(plate.name, plate.size) == plate.size:
                names[axis] = plate.name
        return dict(zip(names, shape, strict=True))

    def _find_possible_hosts(self, name: str, sites: dict[str, Site]) -> None:
        filler = self.fillers[name]
        filler.possible_hosts = [
            host
            for host in self.observed
            if host not in self.scanned and can_host(sites[host], sites[name])
        ]
        if self.labels or name in self.scanned or not filler.possible_hosts:
            refuse_filler(name, filler.cause)

    # A run with the labels enumerated, in which whatever depends on one has an axis for it.

    def _find_what_labels_reach(self, source: Source, sites: dict[str, Site]) -> None:
        import jax
        import jax.numpy as jnp

        require_extra("funsor", "numpyro", f"summing out {next(iter(self.labels))!r}")
        for name, site in sites.items():
            is_plain = site["type"] == "sample" and name not in self.scanned
            if is_plain and name not in self.free:
                self._require_plates(site)
        trace: dict[str, Site] = {}

        def record(_: Any) -> None:
            values = {name: jnp.ones(sites[name]["value"].shape) for name in self.free}
            trace.update(enumerated(source, self.plates, values, self.labels)[1])

        Program(record, np.zeros(1), culprit=CULPRIT)
        for name, free in self.free.items():
            axes = trace[name]["infer"]["dim_to_name"].values()
            free.is_mixed = any(own_name(axis) in self.labels for axis in axes)
            bounds, plain_bounds = (
                [np.shape(bound) for bound in jax.tree.leaves(run[name]["fn"].support)]
                for run in (trace, sites)
            )
            is_unusual = self.has_masked_labels or name in self.scanned or bounds != plain_bounds
            if free.is_mixed and is_unusual:
                raise InputError(
                    f"the prior of {name!r} depends on discrete sites, so it may not be inside a scan, "
                    "and none of those may be masked or set its bounds"
                )

    def _require_plates(self, site: Site) -> None:
        """Raises if an axis has no plate, since enumeration would take it for a label's."""
        shape = np.broadcast_shapes(np.shape(site["value"]), site["fn"].shape())
        batch = shape[: len(shape) - site["fn"].event_dim]
        in_plates = {plate.dim for plate in site["cond_indep_stack"]}
        if any(size > 1 and axis not in in_plates for axis, size in enumerate(batch, -len(batch))):
            raise InputError(
                f"to sum out {next(iter(self.labels))!r}, each axis of {site['name']!r} needs a "
                "numpyro.plate"
            )
