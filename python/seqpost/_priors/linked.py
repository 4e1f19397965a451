"""Scalar priors whose arguments depend on other parameters, which are called their parents."""

import math
from typing import Any

import numpy as np

from seqpost._core import Family
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats

from .factor import DrawnSoFar, Factor, Natural, Program
from .scalar import ScalarPrior
from .terms import LINKED, Term, scipy_family
from .truncation import draw_between, log_mass_between


def scalar_factor(term: Term, transformed: bool, earlier: tuple[str, ...]) -> Factor:
    """Returns the factor of any scalar term. A function among its arguments may read `earlier`."""
    if term.family != LINKED:
        return ScalarPrior(term, transformed)
    if "slopes" in term.arguments:
        is_normal = term.arguments["of"] == "norm"
        return SlopedNormal(term) if is_normal else SlopedLogNormal(term, transformed, earlier)
    shapes = [
        value for key, value in term.arguments["given"].items() if key not in ("loc", "scale")
    ]
    if all(isinstance(shape, float) for shape in shapes) and not term.custom and not term.bounds:
        return Shifted(term, transformed)
    return Conditional(term, transformed, earlier)


def _value_of(argument: Any, natural: Natural) -> Any:
    """Returns the values of the parameter that an argument names, or else the argument itself."""
    return natural[argument] if isinstance(argument, str) else argument


class Shifted(Factor):
    """A parameter that is loc + scale z, where only loc and scale depend on other parameters.

    The sampler works on z. This non-centred form has no funnel where the scale is small.
    """

    def __init__(self, term: Term, transformed: bool) -> None:
        super().__init__(term)
        given = term.arguments["given"]
        self._name = term.names[0]
        self._loc = given["loc"]
        self._scale = given["scale"]
        term_of_z = Term(term.names, term.arguments["of"], given | {"loc": 0.0, "scale": 1.0})
        self.standard = ScalarPrior(term_of_z, transformed)
        self.on_host = self.standard.on_host
        self.parents = tuple(name for name in (self._loc, self._scale) if isinstance(name, str))

    def _standardise(self, natural: Natural) -> Natural:
        loc, scale = _value_of(self._loc, natural), _value_of(self._scale, natural)
        return {self._name: (natural[self._name] - loc) / scale}

    def draw(self, size: int, rng: np.random.Generator, drawn: DrawnSoFar) -> Floats:
        return self.standard.draw(size, rng, drawn)

    def unconstrain(self, natural: Natural) -> Floats:
        return self.standard.unconstrain(self._standardise(natural))

    def compile(self, program: Program) -> None:
        self.standard.compile(program)
        program.add(Family.shifted, self._name, loc=self._loc, scale=self._scale)

    def log_jacobian(self, theta: Floats, natural: Natural) -> Floats | float:
        return np.log(_value_of(self._scale, natural)) + self.standard.log_jacobian(theta, natural)

    def host_log_density(self, natural: Natural) -> Floats | float:
        return self.standard.host_log_density(self._standardise(natural)) if self.on_host else 0.0

    def theta_log_density(self, theta: Floats, natural: Natural) -> Floats:
        z = self.standard.to_natural(theta[0])
        return self.standard.theta_log_density(theta, {self._name: z})

    @property
    def are_bounded(self) -> np.ndarray:
        return self.standard.are_bounded


class Conditional(ScalarPrior):
    """A parameter that depends on others in any other way. SciPy evaluates it, given its parents."""

    def __init__(self, term: Term, transformed: bool, earlier: tuple[str, ...]) -> None:
        super().__init__(term, transformed)
        self._family = scipy_family(term.arguments["of"])
        self.parents = tuple(
            name for name in term.arguments["given"].values() if isinstance(name, str)
        )
        if term.custom:  # There is no telling which of them a function reads.
            self.parents += earlier

    def _arguments_at(self, natural: Natural) -> dict[str, Any]:
        """Returns the family's arguments for each particle."""
        given = self.term.arguments["given"]
        arguments = {key: _value_of(argument, natural) for key, argument in given.items()}
        for key in self.term.custom or {}:
            arguments[key] = self._call_function(key, natural)
        return arguments

    def _call_function(self, key: str, natural: Natural) -> Floats:
        """Calls the user's function for an argument of the whole array, and takes this element's."""
        particles = len(natural[self.name])
        elements = math.prod(self.term.arguments["shape"])
        try:
            values = np.asarray(self.term.custom[key](natural), dtype=float)
            if values.shape == (particles,) or values.ndim > 2:
                values = values.reshape(particles, -1)
            values = np.broadcast_to(values, (particles, elements))
        except Exception as error:
            raise InputError(
                f"the function for the {key} of {self.name} raised {type(error).__name__}: {error}"
            ) from error
        return values[:, self.term.arguments["place"]]

    def draw(self, size: int, rng: np.random.Generator, drawn: DrawnSoFar) -> Floats:
        x = draw_between(
            self._family, self._arguments_at(drawn()), self.lower, self.upper, size, rng
        )
        if np.isnan(x).any():
            raise InputError(f"the prior of {self.name} gets invalid arguments from its parents")
        return self.to_theta(x.clip(*self.interior))[None]

    def host_log_density(self, natural: Natural) -> Floats:
        arguments = self._arguments_at(natural)
        log_density = self._family.logpdf(natural[self.name], **arguments)
        if self.term.bounds:
            log_mass = log_mass_between(self._family, arguments, self.lower, self.upper)
            log_density = log_density - log_mass
        return np.asarray(log_density)


class SlopedNormal(Factor):
    """A normal whose mean is linear in other parameters.

    The term's `slopes` give the coefficient of each by name. Unlike a function, they can be stored.
    """

    def __init__(self, term: Term) -> None:
        super().__init__(term)
        self._name, self._slopes = term.names[0], term.arguments["slopes"]
        self._loc, self._scale = (term.arguments["given"][key] for key in ("loc", "scale"))
        self.parents = tuple(self._slopes)

    @property
    def is_effect(self) -> bool:
        return False

    def draw(self, size: int, rng: np.random.Generator, drawn: DrawnSoFar) -> Floats:
        mean = self._loc + _shift(self.term, drawn())
        return rng.normal(mean, self._scale, (1, size))

    def to_natural(self, theta: Floats) -> Floats:
        """Returns the values as they are, since the sampler works on the parameter itself."""
        return theta

    def unconstrain(self, natural: Natural) -> Floats:
        return np.array([natural[self._name]])

    def compile(self, program: Program) -> None:
        pairs = [(program.natural_rows[name], slope) for name, slope in self._slopes.items()]
        program.add(
            Family.sloped_normal,
            self._name,
            size=1,
            table=tuple(number for pair in pairs for number in pair),
            loc=self._loc,
            scale=self._scale,
            shapes=(len(pairs), 0.0),
            log_constant=-math.log(self._scale * math.sqrt(2 * math.pi)),
        )

    def log_jacobian(self, theta: Floats, natural: Natural) -> float:
        return 0.0


class SlopedLogNormal(Conditional):
    """A log-normal whose log median is linear in other parameters, by the term's `slopes`."""

    is_tested = True

    def __init__(self, term: Term, transformed: bool, earlier: tuple[str, ...]) -> None:
        super().__init__(term, transformed, earlier)
        self.parents = tuple(term.arguments["slopes"])

    def _arguments_at(self, natural: Natural) -> dict[str, Any]:
        given = self.term.arguments["given"]
        return {**given, "scale": given["scale"] * np.exp(_shift(self.term, natural))}


def _shift(term: Term, natural: Natural) -> Any:
    """Returns how far a sloped term's parents move its centre."""
    return sum(slope * natural[name] for name, slope in term.arguments["slopes"].items())


def sloped_term(term: Term, slopes: dict[str, float]) -> Term:
    """Returns this normal or log-normal term, with its centre moved by these other parameters."""
    return Term(term.names, LINKED, {"of": term.family, "given": term.arguments, "slopes": slopes})
