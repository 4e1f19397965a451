"""Describes .mod files to the command line."""

from types import MappingProxyType
from typing import Any

from seqpost._ground.errors import InputError
from seqpost._readers.command_line import CommandLineSpec, Request


class DSGESpec(CommandLineSpec):
    """Builds a DSGE model from its own file, so `--model` has no name for it."""

    help = MappingProxyType({})
    suffixes = (".mod", ".dyn")

    def read(self, request: Request) -> None:
        """Checks the flags. The model reads its data itself, since the file says which it needs."""
        request.allow_only("a .mod file", ["encoding"])

    def build(self, model_class: Any, request: Request, table: Any) -> Any:
        return model_class(request.file, request.data, encoding=request.flags.get("encoding"))

    def read_update(self, model: Any, request: Request) -> tuple[Any, None]:
        if request.formula:
            raise InputError("this fit's update takes no --formula")
        request.allow_only("a DSGE fit", ["encoding"])
        return model.read_file(request.file, request.flags.get("encoding")), None
