"""Writes the pair of files that a new model starts from."""

import keyword
import re
import sys
from pathlib import Path

from seqpost._ground.errors import InputError

_TEMPLATES = Path(__file__).parent / "templates"
# A script of one of these names would hide the module from itself.
_TAKEN = {*sys.stdlib_module_names, "seqpost", "numpy", "scipy", "pandas", "sp", "stats"}


def write_pair(name: str, folder: Path) -> list[Path]:
    """Writes NAME.cu and NAME.py from the templates, and returns their paths."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise InputError(f"{name!r} must start with a letter, and hold only letters, digits and _")
    if name in _TAKEN or keyword.iskeyword(name):
        raise InputError(f"Python already uses the name {name!r}; choose another")
    paths = [folder / f"{name}{suffix}" for suffix in (".cu", ".py")]
    existing = [str(path) for path in paths if path.exists()]
    if existing:
        raise InputError(f"{' and '.join(existing)} would be overwritten; choose another name")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path in paths:
            template = (_TEMPLATES / f"my_garch{path.suffix}").read_text(encoding="utf-8")
            path.write_text(template.replace("my_garch", name), encoding="utf-8")
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}") from None
    return paths
