"""Shows progress on standard error: a bar on a terminal, and plain lines elsewhere."""

import sys
import time
from typing import Any


def _new_bar() -> Any:
    """Returns a bar that leaves no trace when it stops, and never reads a model's name as markup."""
    from rich import console, progress

    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TextColumn("{task.fields[detail]}", markup=False),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        console=console.Console(stderr=True),
        transient=True,
        refresh_per_second=4,
        redirect_stdout=False,
    )


class Progress:
    """Reports how far a run has come. It is a context manager, which starts and stops the bar.

    Args:
        wanted: whether to show anything. With None, progress is shown only on a terminal.
        name: the model's name, which begins each line.
    """

    def __init__(self, wanted: bool | None, name: str) -> None:
        is_terminal = sys.stderr is not None and sys.stderr.isatty()
        self._wanted = is_terminal if wanted is None else wanted
        self._name = "".join(letter if letter.isprintable() else "?" for letter in name)
        self._stage = ""
        self._stage_started = 0.0
        # The stage, and the tenth of it, that the last plain line was for.
        self._last_line: tuple[str, int] | None = None
        self._bar = _new_bar() if self._wanted and is_terminal else None
        if self._bar:
            self._task = self._bar.add_task(self._name, total=1, detail="")

    def __enter__(self) -> "Progress":
        if self._bar:
            self._bar.start()
        return self

    def __exit__(self, *raised: object) -> None:
        if self._bar:
            self._bar.stop()

    def show(self, stage: str, fraction: float, detail: str) -> None:
        """Shows that this fraction of a stage is done."""
        label = f"{self._name}, {stage}"
        if stage != self._stage:
            self._stage, self._stage_started = stage, time.monotonic()
            if self._bar:
                self._bar.reset(self._task, description=label, detail=detail)
        if self._bar:
            self._bar.update(self._task, completed=fraction, detail=detail)
        elif self._wanted:
            self._print_line(label, fraction, detail)

    def _print_line(self, label: str, fraction: float, detail: str) -> None:
        """Prints at most one line for each tenth of a stage, so that a log file stays short."""
        position = (self._stage, int(10 * fraction))
        if position == self._last_line:
            return
        self._last_line = position
        if 0.1 <= fraction < 1:
            seconds_left = (time.monotonic() - self._stage_started) * (1 / fraction - 1)
            remaining = f"about {seconds_left:.0f} s left"
            detail = f"{detail}, {remaining}" if detail else remaining
        print(f"{label}: {fraction:4.0%}  {detail}", file=sys.stderr, flush=True)
