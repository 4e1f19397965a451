"""Progress on standard error: a bar on a terminal, and plain lines elsewhere."""

import sys
import time
from typing import Any


class Progress:
    def __init__(self, wanted: bool | None, name: str) -> None:
        terminal = sys.stderr is not None and sys.stderr.isatty()
        self._wanted = terminal if wanted is None else wanted
        self._name = "".join(c if c.isprintable() else "?" for c in name)
        self._shown: tuple[str, int] | None = None
        self._stage, self._started = "", 0.0
        self._bar: Any = None
        if self._wanted and terminal:
            from rich import console, progress

            self._bar = progress.Progress(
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
            self._task = self._bar.add_task(self._name, total=1, detail="")

    def __enter__(self) -> "Progress":
        if self._bar:
            self._bar.start()
        return self

    def __exit__(self, *raised: object) -> None:
        if self._bar:
            self._bar.stop()

    def show(self, stage: str, fraction: float, detail: str) -> None:
        label = f"{self._name}, {stage}"
        if stage != self._stage:
            self._stage, self._started = stage, time.monotonic()
            if self._bar:
                self._bar.reset(self._task, description=label, detail=detail)
        if self._bar:
            self._bar.update(self._task, completed=fraction, detail=detail)
        elif self._wanted and self._shown != (stage, int(10 * fraction)):
            self._shown = (stage, int(10 * fraction))
            if 0.1 <= fraction < 1:
                left = (time.monotonic() - self._started) * (1 / fraction - 1)
                detail = ", ".join(filter(None, [detail, f"about {left:.0f} s left"]))
            print(f"{label}: {fraction:4.0%}  {detail}", file=sys.stderr, flush=True)
