"""The formula of a flow's locals, evaluated on the host. `flow_fitting` has it and its terms."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from seqpost._ground.threads import by_blocks
from seqpost._ground.types import Floats


class Features(NamedTuple):
    """The functions of the hubs that each part of the formula is linear in, as (features, draws)."""

    line: Floats  # 1, h and f^2
    anchor: Floats  # 1 and h
    log_sd: Floats  # 1, f and f^2
    log_growth: Floats  # the scales' h
    logit: Floats  # 1 and the scales' h


class Draws(NamedTuple):
    """The locals' values, gradients and own standardised scales, each as (locals, draws)."""

    values: Floats
    gradients: Floats
    own_scales: Floats
    # The values of each one's parents, as (locals, parents, draws). An absent parent's are zero.
    parents: Floats
    features: Features
    # How many threads may work on them.
    threads: int

    def select(self, chosen: np.ndarray) -> "Draws":
        features = Features(*(part[:, chosen] for part in self.features))
        values, gradients, own_scales, parents = (part[..., chosen] for part in self[:4])
        return Draws(values, gradients, own_scales, parents, features, self.threads)

    def of_locals(self, rows: np.ndarray | slice) -> "Draws":
        values, gradients, own_scales, parents = (part[rows] for part in self[:4])
        return Draws(values, gradients, own_scales, parents, self.features, self.threads)

    def by_blocks(self, work: Callable[[slice, "Draws"], tuple[Floats, ...]]) -> tuple[Floats, ...]:
        """Calls `work` with each block of locals and its draws, and joins each of its results by row."""
        return by_blocks(
            lambda rows: work(rows, self.of_locals(rows)), len(self.values), self.threads
        )


class Terms(NamedTuple):
    """The formula's terms at each draw, with its v and the gradient in v."""

    weight: Floats
    growth: Floats  # the weight times the growth
    grown: Floats  # that times the line, with the parents' part
    # How the mean moves with each parent, for a link of one, as (locals, parents, draws).
    link_growth: Floats
    anchored: Floats
    sd: Floats
    v: Floats
    gradient: Floats

    def losses(self) -> Floats:
        """Returns each coordinate's mean squared gap."""
        return np.asarray(np.nan_to_num(np.square(self.v + self.gradient).mean(axis=1), nan=np.inf))


class Coefficients(NamedTuple):
    """Each coordinate's coefficients on the `Features`, its parents and its own scale, in a row.

    The mean is linear in the first three parts.
    """

    line: Floats
    links: Floats
    anchor: Floats
    log_sd: Floats
    log_growth: Floats
    logit: Floats
    link_log_growth: Floats  # for each parent, and within that for each scale
    own_scale: Floats  # in the logit, and in the log growth

    @classmethod
    def zeros(cls, count: int, features: Features, parents: int = 0) -> "Coefficients":
        line, *others = map(len, features)
        widths = [line, parents, *others, parents * len(features.log_growth), 2]
        return cls(*(np.zeros((count, width)) for width in widths))

    @property
    def is_pooled(self) -> bool:
        """Whether it has a pooling weight. Without one, it has no growth and a constant SD."""
        return bool(self.logit.any())

    def evaluate(self, draws: Draws, rows: slice = slice(None)) -> Terms:
        """Returns the terms of the locals in these rows, from their draws."""
        own, features = self.of_locals(rows), draws.features
        grown = own.line @ features.line
        if self.is_pooled:
            odds = np.exp(-(own.logit @ features.logit + own.own_scale[:, :1] * draws.own_scales))
            weight = 1 / (1 + odds)
            log_growth = own.log_growth @ features.log_growth
            growth = weight * np.exp(log_growth + own.own_scale[:, 1:] * draws.own_scales)
            grown *= growth
            link_growth = growth[:, None] * np.exp(self._by_link()[rows] @ features.log_growth)
            anchored = odds * weight * (own.anchor @ features.anchor)
            sd = np.sqrt(weight) * np.exp(own.log_sd @ features.log_sd)
        else:
            weight = growth = np.ones(grown.shape)
            link_growth = np.ones(draws.parents.shape)
            anchored, sd = np.zeros(1), np.exp(own.log_sd[:, :1])
        if own.links.size:
            grown += np.einsum("kp,kpn,kpn->kn", own.links, link_growth, draws.parents)
        v = (draws.values - anchored - grown) / sd
        return Terms(weight, growth, grown, link_growth, anchored, sd, v, sd * draws.gradients)

    def from_terms(
        self, draws: Draws, use: Callable[["Coefficients", Terms, Draws], tuple[Floats, ...]]
    ) -> tuple[Floats, ...]:
        """Returns arrays with a row for each local, which `use` makes from the terms of a block of them."""
        return draws.by_blocks(
            lambda rows, own: use(self.of_locals(rows), self.evaluate(own, rows), own)
        )

    def losses(self, draws: Draws) -> Floats:
        """Returns each coordinate's mean squared gap."""
        return self.from_terms(draws, lambda _, terms, __: (terms.losses(),))[0]

    def _by_link(self) -> Floats:
        """Returns the links' log growth as (locals, parents, scales)."""
        return self.link_log_growth.reshape(*self.links.shape, self.log_growth.shape[1])

    def plus(self, step: Floats) -> "Coefficients":
        """Adds a step, whose columns are those of the first few parts."""
        flat = np.hstack(self)
        flat[:, : step.shape[1]] += step
        return Coefficients(*np.split(flat, np.cumsum([part.shape[1] for part in self[:-1]]), 1))

    def of_locals(self, rows: np.ndarray | slice) -> "Coefficients":
        return Coefficients(*(part[rows] for part in self))

    def put(self, rows: np.ndarray, others: "Coefficients") -> None:
        for part, other in zip(self, others, strict=True):
            part[rows] = other

    def as_table(self) -> Floats:
        """Returns the rows that the kernel reads: b0, c0, b, and then q, a, c and d by scale."""
        scales = self.log_growth.shape[1]
        linear, q = np.split(self.line, [self.line.shape[1] - scales], 1)
        c0, c, d = np.split(self.log_sd, [1, 1 + scales], 1)
        by_scale = np.stack([q, self.log_growth, c, d], -1).reshape(len(linear), 4 * scales)
        return np.hstack([linear[:, :1], c0, linear[:, 1:], by_scale])

    def pooling_table(self) -> Floats:
        """Returns the kernel's rows of pooling, in the order of csrc/core/flow_args.h, or none."""
        logit, anchor = self.logit, self.anchor
        table = np.hstack(
            [logit[:, :1], self.own_scale, anchor[:, :1], logit[:, 1:], anchor[:, 1:]]
        )
        return table if self.is_pooled else table[:0]

    def link_table(self) -> Floats:
        """Returns the kernel's rows of links: for each parent l, and then e by scale."""
        by_parent = np.concatenate([self.links[..., None], self._by_link()], axis=-1)
        return by_parent.reshape(
            len(self.links), self.links.shape[1] + self.link_log_growth.shape[1]
        )
