"""Builds the covariances of the shocks and of the measurement errors from `shocks` blocks."""

import math
from collections.abc import Callable

from .contents import Key, ModFile, is_moment
from .statements import Piece, Statement

# Two names, in alphabetical order.
Pair = tuple[str, ...]


def read_shocks_block(
    block: Statement, file: ModFile, evaluate: Callable[[Piece], float]
) -> list[tuple[Key, float]]:
    """Returns the moments that a block sets, in the order in which it gives them.

    Its statements are `var e; stderr 0.1;`, `var e = 0.01;`, `var e, u = 0.005;` and
    `corr e, u = 0.5;`. A variance is returned as its square root.
    """
    moments = []
    last_name = None  # A `stderr` belongs to the name in the statement before it.
    key: Key
    for piece in block.body:
        word = piece.word.lower()
        left, *right = piece.after_word().split("=")
        if word in ("periods", "values"):
            raise piece.error("deterministic shocks are not supported")
        if word == "stderr" and last_name:
            key, value = ("stderr", last_name), abs(evaluate(piece.after_word()))
        else:
            names = left.parse_names() if word in ("var", "corr") else []
            if len(names) not in (1, 2):
                raise piece.error("syntax error: a shocks block has var, stderr and corr")
            for name in names:
                file.require_declared(piece, name, "var", "varexo", "varexo_det")
            last_name = names[0]
            if not right and len(names) == 1:
                continue
            value = evaluate(right[0]) if len(right) == 1 else math.nan
            if word == "corr":
                key = file.moment_key(piece, "corr", names)
            elif len(names) == 2:
                key = file.moment_key(piece, "covariance", names)
            else:
                key = ("stderr", names[0])
                value = math.sqrt(value) if value >= 0 else math.nan
        if not math.isfinite(value):
            raise piece.error("this is no variance or correlation")
        moments.append((key, value))
    return moments


class ShockMoments:
    """The moments so far. Dynare keeps both covariances and correlations, which need not agree."""

    def __init__(self, has_room_for_errors: bool = True) -> None:
        self.sds: dict[str, float] = {}
        self.covariances: dict[Pair, float] = {}
        self.correlations: dict[Pair, float] = {}
        # A `shocks(overwrite)` with no measurement errors shrinks Dynare's matrix of them to 1 by 1.
        self.has_room_for_errors = has_room_for_errors

    def _product_of_sds(self, pair: Pair) -> float:
        return self.sds.get(pair[0], 0.0) * self.sds.get(pair[1], 0.0)

    def add_block(self, moments: list[tuple[Key, float]]) -> None:
        """Applies one block. Its correlations come last, and fix covariances from the SDs then."""
        for key, value in moments:
            if key[0] == "stderr":
                self.sds[key[1]] = value
            elif key[0] == "covariance":
                self.covariances[key[1:]] = value
        for key, value in moments:
            if key[0] == "corr":
                self.correlations[key[1:]] = value
                self.covariances[key[1:]] = value * self._product_of_sds(key[1:])

    def for_likelihood(self, file: ModFile) -> dict[Key, float]:
        """Returns the moments that the likelihood uses.

        If any moment of the shocks is estimated, Dynare rebuilds each of their covariances whose
        correlation is not zero, and keeps the others fixed. It treats measurement errors likewise.
        """
        rebuilt_kinds = {file.kinds[key[1]] for key in file.estimated if is_moment(key)}
        moments: dict[Key, float] = {("stderr", name): sd for name, sd in self.sds.items()}
        for pair, covariance in self.covariances.items():
            correlation = self.correlations.get(pair, 0.0)
            scale = self._product_of_sds(pair)
            estimated = file.estimated.get(("corr", *pair))
            if estimated:
                moments["corr", *pair] = covariance / scale if scale else correlation
                if covariance and estimated.starting_value() == 0:
                    error = estimated.piece.error(
                        "this corr starts at zero and has a value in shocks, so Dynare would hold "
                        "the covariance fixed. Give it another initial value, or take it out of "
                        "shocks"
                    )
                    file.why_no_likelihood = str(error)
            elif correlation and file.kinds[pair[0]] in rebuilt_kinds:
                moments["corr", *pair] = correlation
                if file.main_command and file.is_simulation and covariance != correlation * scale:
                    raise file.main_command.head.error(
                        f"a variance has changed since corr {', '.join(pair)} was set, so this "
                        "command and an estimation would take different covariances. Set the "
                        "corr again"
                    )
            else:
                moments["covariance", *pair] = covariance
        return moments
