"""Saves a run between its stages, so that the same call can take it up again."""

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

# The shortest time between two saves.
_LEAST_SECONDS = 1.0
# Waiting this many times as long as a save took keeps saving to a twentieth of the run.
_PATIENCE = 20


def design_checksum(design: InnerDesign) -> str:
    """Returns the checksum by which a replay's checkpoint knows its design."""
    return design.origin or netcdf.checksum(pack_design(design))


class Checkpoint:
    """The file in which a run saves its progress. Without a path, it holds and does nothing.

    Making one reads the file, if it exists, into `state`. The run then calls `claim` once, and
    `offer` whenever it could be saved.
    """

    def __init__(self, path: PathLike | None) -> None:
        self.state = State()
        self._path = path
        # The packed identity of the model, and the arguments of the call, that the file is for.
        self._model: Tree = {}
        self._call: Tree = {}
        self._next_save_time = 0.0
        if path is None:
            return
        if not os.path.lexists(checked_path(path)):
            require_writable(path)
            return
        _, tree = migrations.read(path, ("checkpoint",))
        with netcdf.parsing(path):
            self._model, self._call = tree["model"], tree["call"]
            self.state = unpack_state(tree["state"])

    @property
    def seed(self) -> int | None:
        """The seed of the saved run, if there is one."""
        return self._call.get("seed")

    @property
    def particles(self) -> int | None:
        """The saved run's particles in each group, if seqpost chose that number and not the user."""
        was_chosen = self._call.get("size") is False
        return self._call["particles"] if was_chosen else None

    def burn_in(self, default: int | None) -> int | None:
        """Returns the burn-in for a call that names none: the saved run's, or else the default."""
        return self._call["burn_in"] if self._call else default

    def claim(self, model: InnerModel, identity: Identity, call: Tree) -> None:
        """Takes the file for this model and call, and refuses one that another call wrote."""
        if self._call:
            reason = self._mismatch(model, call)
            if reason:
                raise InputError(
                    f"the checkpoint {self._path} was made for {reason}; it has been left as it "
                    "is. Repeat that call, or choose another path"
                )
        self._model, self._call = pack_identity(identity), call

    def _mismatch(self, model: InnerModel, call: Tree) -> str:
        """Says how the saved run differs from this one, or returns "" if it does not."""
        reason = difference(model, unpack_identity(self._model))
        if reason:
            return reason
        changed = [name for name, saved in self._call.items() if call.get(name) != saved]
        return f"a call with other {' and '.join(changed)}" if changed else ""

    def offer(self, state: Callable[[], State], now: bool = False) -> None:
        """Saves the state if enough time has passed since the last save, or if told to do so `now`."""
        started = time.monotonic()
        is_due = now or started >= self._next_save_time
        if self._path is None or not is_due:
            return
        tree = {"model": self._model, "call": self._call, "state": pack_state(state())}
        netcdf.write(self._path, "checkpoint", tree)
        finished = time.monotonic()
        self._next_save_time = finished + max(_LEAST_SECONDS, _PATIENCE * (finished - started))
