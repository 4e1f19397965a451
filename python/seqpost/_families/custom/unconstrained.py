"""What models from PyMC and NumPyro share: the sampler sees one unconstrained vector, theta."""

import abc
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from seqpost._ground.types import Floats
from seqpost._model.abilities import Reparameterised
from seqpost._model.inner import LONG_ARRAY, SHORT_ARRAY, Arrays, InnerModel
from seqpost._priors.terms import JOINT, Term
from seqpost._results.abilities import Presented


def joint_term(distribution: Any, names: Sequence[str]) -> Term:
    """Returns the prior of theta, from its elements' names and an object that draws and evaluates it."""
    return Term(tuple(names), JOINT, {"shape": [len(names)]}, custom=distribution)


def named_elements(labels_by_variable: Mapping[str, dict[str, list[Any]]]) -> Arrays:
    """Names the elements of each variable, from the labels along its dims. A scalar has no dims."""
    arrays: Arrays = {}
    for name, labels_by_dim in labels_by_variable.items():
        indices = itertools.product(*labels_by_dim.values())
        elements = tuple(f"{name}[{','.join(map(str, index))}]" for index in indices)
        arrays[name] = (elements if labels_by_dim else (name,), labels_by_dim)
    return arrays


class Unconstrained(InnerModel, Reparameterised, Presented):
    """A model whose prior is one `joint_term`, and whose fits report the user's own variables."""

    # Each variable that is reported, as `named_elements` gives it.
    variables: Arrays
    # The name of each free variable's distribution.
    distributions: Mapping[str, str]
    # How many elements of theta each free variable has.
    sizes: Sequence[int]
    # Whether each free variable is bounded, so that theta holds its logs or logits.
    are_bounded: Sequence[bool]

    @abc.abstractmethod
    def variables_at(self, theta: Floats) -> Sequence[Floats]:
        """Returns each of `variables` at (n, dims) points, with the points first."""

    @abc.abstractmethod
    def theta_of_variables(self, draws: dict[str, Floats]) -> Floats:
        """Returns theta, as (dims, n), from draws of the free variables on their own scale."""

    def local_rows(self, shortest: int = LONG_ARRAY) -> np.ndarray:
        return np.repeat(np.greater_equal(self.sizes, shortest), self.sizes)

    def effect_rows(self) -> np.ndarray:
        """Beside a long array, takes short ones for effects too, unless they are bounded as SDs are."""
        in_long, is_bounded = super().effect_rows(), np.repeat(self.are_bounded, self.sizes)
        with_short = in_long | (self.local_rows(SHORT_ARRAY) & ~is_bounded)
        return with_short if in_long.any() and not with_short.all() else in_long

    def theta_of_draws(self, draws: dict[str, Floats]) -> Floats:
        draws = dict(draws)
        for name, (elements, _) in self.variables.items():
            if name not in draws and draws.keys() >= set(elements):
                draws[name] = np.stack([draws[element] for element in elements], axis=-1)
        return self.theta_of_variables(draws)

    def priors_of_variables(self) -> Mapping[str, str]:
        return {name: f"{law}, as in the model's code" for name, law in self.distributions.items()}

    def arrays(self) -> Arrays:
        return {name: (elements, dims) for name, (elements, dims) in self.variables.items() if dims}

    def reported(self, natural: dict[str, Floats]) -> dict[str, Floats]:
        theta = np.stack([natural[name] for name in self.prior.names], axis=-1)
        by_variable = self.variables_at(theta.reshape(-1, theta.shape[-1]))
        by_element = {}
        for (elements, _), values in zip(self.variables.values(), by_variable, strict=True):
            columns = values.reshape(len(values), -1).T
            for element, column in zip(elements, columns, strict=True):
                by_element[element] = column.reshape(theta.shape[:-1]).astype(float)
        return by_element

    def as_drawn(self, natural: dict[str, Floats]) -> dict[str, Floats]:
        return self.reported(natural)
