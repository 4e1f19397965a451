"""The command line."""

import os
import sys
import warnings

from seqpost._ground.errors import SeqpostError
from seqpost._ground.text import printable

from .commands import app


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    warnings.formatwarning = lambda message, *where, **line: f"Warning: {printable(str(message))}\n"
    try:
        status = app(sys.argv[1:] or ["--help"], "seqpost", standalone_mode=False)
        sys.stdout.flush()
    except SeqpostError as error:
        status = _complain(str(error))
    except BrokenPipeError:  # As when the output goes to `head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = 1
    except KeyboardInterrupt:
        status = 130
    except Exception as error:
        # Typer's usage errors. Their class is in click or in Typer's copy of it, by version.
        if not hasattr(error, "format_message"):
            raise
        status = _complain(f"{error.format_message().rstrip('.')}. See seqpost --help.")
    sys.exit(status)


def _complain(message: str) -> int:
    print(f"seqpost: {printable(' '.join(message.splitlines()))}", file=sys.stderr)
    return 2
