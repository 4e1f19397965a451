"""The covariances of the shocks and of the measurement errors, as `shocks` blocks build them."""

import math
from collections.abc import Callable

from .contents import Key, ModFile
from .priors import key_of
from .statements import Piece, Statement

Pair = tuple[str, ...]


def entries(
    block: Statement, file: ModFile, number: Callable[[Piece], float]
) -> list[tuple[Key, float]]:
    """What a block sets, in the order in which it is written."""
    found, waiting = [], None
    key: Key
    for piece in block.body:
        word, (left, *right) = piece.word.lower(), piece.after_word().split("=")
        if word in ("periods", "values"):
            raise piece.error("deterministic shocks are not supported")
        names = left.symbols() if word in ("var", "corr") else []
        if word == "stderr" and waiting:
            key, value = ("stderr", waiting), abs(number(piece.after_word()))
        elif len(names) in (1, 2):
            for name in names:
                file.require(piece, name, "var", "varexo", "varexo_det")
            waiting = names[0]
            if not right and len(names) == 1:
                continue
            value = number(right[0]) if len(right) == 1 else math.nan
            kind = "corr" if word == "corr" else "covariance" if names[1:] else "stderr"
            key = key_of(file.kinds, piece, kind, names)
            if kind == "stderr":
                value = math.sqrt(value) if value >= 0 else math.nan
        else:
            raise piece.error("syntax error: a shocks block has var, stderr and corr")
        if not math.isfinite(value):
            raise piece.error("this is no variance or correlation")
        found.append((key, value))
    return found


class Shocks:
    """Dynare keeps a covariance matrix and a correlation matrix, which need not agree."""

    def __init__(self) -> None:
        self.sds: dict[str, float] = {}
        self.covariances: dict[Pair, float] = {}
        self.correlations: dict[Pair, float] = {}
        # False once shocks(overwrite) has shrunk the measurement errors' matrix to one number.
        self.has_room_for_errors = True

    def _scale(self, pair: Pair) -> float:
        return self.sds.get(pair[0], 0.0) * self.sds.get(pair[1], 0.0)

    def take(self, given: list[tuple[Key, float]]) -> None:
        """A block's correlations come last. Each fixes a covariance from the variances of that time."""
        for key, value in sorted(given, key=lambda entry: entry[0][0] == "corr"):
            if key[0] == "stderr":
                self.sds[key[1]] = value
            elif key[0] == "covariance":
                self.covariances[key[1:]] = value
            else:
                self.correlations[key[1:]] = value
                self.covariances[key[1:]] = value * self._scale(key[1:])

    def moments(self, file: ModFile) -> dict[Key, float]:
        """As the likelihood has them.

        If any moment of the shocks is estimated, Dynare rebuilds their covariances from the
        correlations that are not zero, and keeps the others fixed. So too for measurement errors.
        """
        rebuilt = {file.kinds[key[1]] for key in file.estimated if key[1:]}
        found: dict[Key, float] = {("stderr", name): sd for name, sd in self.sds.items()}
        for pair, covariance in self.covariances.items():
            correlation, scale = self.correlations.get(pair, 0.0), self._scale(pair)
            if estimated := file.estimated.get(("corr", *pair)):
                found["corr", *pair] = covariance / scale if scale else correlation
                if covariance and estimated.start == 0:
                    file.fault = str(
                        estimated.piece.error(
                            "this corr starts at zero and has a value in shocks, so Dynare would "
                            "hold the covariance fixed. Give it another initial value, or take "
                            "it out of shocks"
                        )
                    )
            elif correlation and file.kinds[pair[0]] in rebuilt:
                found["corr", *pair] = correlation
                is_simulated = file.command and file.command.kind == "stoch_simul"
                if file.command and is_simulated and covariance != correlation * scale:
                    raise file.command.head.error(
                        f"a variance has changed since corr {', '.join(pair)} was set, so this "
                        "command and an estimation would take different covariances. Set the "
                        "corr again"
                    )
            else:
                found["covariance", *pair] = covariance
        return found
