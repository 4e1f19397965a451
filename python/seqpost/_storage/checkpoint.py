"""Saves a run between cycles, so that the same call can take it up again."""

import os
import time
from collections.abc import Callable

from seqpost._ground.errors import InputError
from seqpost._ground.files import checked_path, require_writable
from seqpost._ground.types import PathLike, Tree
from seqpost._model.identity import Identity, difference
from seqpost._model.inner import InnerModel
from seqpost._sampler.run.observers import State
from seqpost._sampler.smc.design import InnerDesign

from . import migrations, netcdf
from .designs import pack_design, pack_identity, unpack_identity
from .states import pack_state, unpack_state

_LEAST_SECONDS = 1.0
# Waiting this many times as long as a save took keeps saving to a twentieth of the run.
_PATIENCE = 20


def design_checksum(design: InnerDesign) -> str:
    return design.origin or netcdf.checksum(pack_design(design))


class Checkpoint:
    """Without a path it holds nothing and does nothing."""

    def __init__(self, path: PathLike | None) -> None:
        self._path, self._due = path, 0.0
        self._header: Tree = {}
        self.state = State()
        if path is not None and os.path.lexists(checked_path(path)):
            self._header = migrations.read(path, ("checkpoint",))[1]
            with netcdf.parsing(path):
                self.state = unpack_state(self._header.pop("state"))
        elif path is not None:
            require_writable(path)

    @property
    def seed(self) -> int | None:
        return self._header["call"]["seed"] if self._header else None

    @property
    def particles(self) -> int | None:
        """The number in each group, if seqpost chose it and the call did not."""
        call = self._header.get("call", {})
        return call["particles"] if call.get("size") is False else None

    def burn_in(self, default: int | None) -> int | None:
        """For a call that names none: the checkpoint's own, as with the seed."""
        found: int | None = self._header.get("call", {}).get("burn_in", default)
        return found

    def claim(self, model: InnerModel, identity: Identity, call: Tree) -> None:
        """Refuses a checkpoint that some other call wrote."""
        if self._header:
            theirs = self._header["call"]
            changed = [name for name in call if name in theirs and call[name] != theirs[name]]
            reason = difference(model, unpack_identity(self._header["model"]))
            if reason or changed:
                reason = reason or f"a call with other {' and '.join(changed)}"
                raise InputError(
                    f"the checkpoint {self._path} was made for {reason}; it has been left as it "
                    "is. Repeat that call, or choose another path"
                )
        self._header = {"model": pack_identity(identity), "call": call}

    def offer(self, state: Callable[[], State], now: bool = False) -> None:
        started = time.monotonic()
        if self._path is None or (started < self._due and not now):
            return
        netcdf.write(self._path, "checkpoint", self._header | {"state": pack_state(state())})
        self._due = time.monotonic() + max(_LEAST_SECONDS, _PATIENCE * (time.monotonic() - started))
