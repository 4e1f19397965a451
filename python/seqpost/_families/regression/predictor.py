"""Runs a regression's kernels on any rows, at given draws of its parameters and group effects."""

from collections.abc import Iterator

import numpy as np

from seqpost import _core
from seqpost._ground.seeds import host_generator, stream_key
from seqpost._ground.types import Floats
from seqpost._model.compiled import Compiled
from seqpost._native.devices import open_engine
from seqpost._native.hardware import Device

from .multilevel import priors as group_priors
from .multilevel.likelihood import Layout


class Predictor:
    """`natural` is (parameters, draws). `seen` says whether groups keep the effects that the data gave
    them; any beyond the model's own, and otherwise all, get new ones.
    """

    def __init__(
        self,
        model: Compiled,
        layout: Layout,
        natural: Floats,
        device: Device,
        seed: int,
        seen: bool = True,
    ) -> None:
        self._model, self._layout, self._natural = model, layout, natural
        self._device, self._seed = device, seed
        self.effects = (
            self._fitted_effects()
            if seen or not layout.is_integrated
            else [np.empty((0, len(b.columns), natural.shape[1])) for b in layout.blocks]
        )

    def _engine(
        self, entry: str, natural: Floats, rows: Floats, constants: Floats | list[float]
    ) -> _core.Engine:
        model, shape = (
            self._model,
            _core.Shape(1, 0, natural.shape[1], 1, len(natural), 0, 0, False),
        )
        engine = open_engine(self._device, shape, stream_key(self._seed, "predict", entry))
        engine.write(_core.Array.natural, 0, natural[:, None])
        own = np.append(model.constants, [0, 0])[:2]
        engine.load_model(
            model.source.library(self._device, entry), entry, rows, np.append(own, constants)
        )
        return engine

    def _fitted_effects(self) -> list[Floats]:
        """For each block, (groups, columns, draws)."""
        layout, draws = self._layout, self._natural.shape[1]
        if not layout.is_integrated:
            p = self._model.prior.named(self._natural)
            return [
                np.reshape(
                    [p[name] for name in group_priors.effect_names(b)], (len(b.levels), -1, draws)
                )
                for b in layout.blocks
            ]
        spans, constants, last = layout.by_group(self._model.rows)
        engine, width = (
            self._engine(layout.entry(), self._natural, spans, constants),
            max(layout.effects, 2),
        )
        found = np.concatenate(list(_simulated(engine, spans[last], width))).reshape(
            len(last), width, draws
        )
        return np.split(found, np.cumsum([len(block.columns) for block in layout.blocks]), axis=1)[
            :-1
        ]

    def _loaded(self, rows: Floats, of_mean: bool) -> tuple[_core.Engine, Floats]:
        layout = self._layout
        if not layout.blocks:
            # The kernels of a regression without groups were built with the package.
            extra = self._model.rows.shape[1] - layout.head - len(self._model.options["columns"])
            rows = np.delete(rows, slice(layout.head, layout.head + extra), axis=1)
            engine = self._engine(layout.law + "_mean" * of_mean, self._natural, rows, [])
            return engine, rows
        rows, p = rows.copy(), self._model.prior.named(self._natural)
        rows[:, layout.head], parts = 1, []
        for number, (block, known, codes) in enumerate(
            zip(layout.blocks, self.effects, layout.codes(rows).T, strict=True)
        ):
            rng, count = (
                host_generator(self._seed, "effects", number),
                max(codes.max() + 1 - len(known), 0),
            )
            parts.append(np.concatenate([known, layout.new_effects(block, p, count, rng)]))
        natural = np.vstack(
            [self._natural[: layout.own], *(part.reshape(-1, part.shape[2]) for part in parts)]
        )
        constants = layout.sampled_constants(layout.own, list(map(len, parts)))
        return self._engine(layout.entry(of_mean, True), natural, rows, constants), rows

    def by_row(self, rows: Floats, of_mean: bool = True) -> Iterator[Floats]:
        """The means or the log densities, a few rows at a time: (rows, draws)."""
        engine, _ = self._loaded(rows, of_mean)
        for first in range(0, len(rows), _core.MAX_ROWS):
            engine.trace(first, last := min(first + _core.MAX_ROWS, len(rows)), 0, False)
            yield engine.read(_core.Array.densities, 0, last - first)[:, 0]

    def total(self, rows: Floats, weights: Floats) -> Floats:
        """The weighted sum of the rows' means, at each draw."""
        if (weights != 1).any():
            blocks = zip(range(0, len(rows), _core.MAX_ROWS), self.by_row(rows), strict=True)
            return np.sum(
                [weights[first : first + len(means)] @ means for first, means in blocks], axis=0
            )
        engine, row = self._loaded(rows, True)[0], _core.CloudRow.log_likelihood
        engine.likelihood(_core.Array.current, 0, len(rows), row)
        return np.asarray(engine.read(_core.Array.current, 1 + row, 1)[0, 0])

    def outcomes(self, rows: Floats) -> Iterator[Floats]:
        """Draws of them, a few rows at a time."""
        return _simulated(*self._loaded(rows, False), 1)


def _simulated(engine: _core.Engine, rows: Floats, width: int) -> Iterator[Floats]:
    for first in range(0, len(rows), most := _core.MAX_ROWS // width):
        engine.simulate(block := rows[first : first + most], first, True, False)
        yield engine.read(_core.Array.draws, 0, len(block) * width)[:, 0]
