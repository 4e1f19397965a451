"""The results so far, kept on disk as JSON and as tables, so that a run cut short loses nothing."""

import dataclasses
import json
from pathlib import Path
from typing import Any

PASSED, FAILED, UNFINISHED = "passed", "FAILED", "UNFINISHED"
# A row that needs an optional package which the host lacks. It neither passes nor fails its part.
SKIPPED = "skipped"


@dataclasses.dataclass(frozen=True)
class Record:
    """One part's results. Parts run one at a time, so each may rewrite the files that all share."""

    folder: Path
    part: str
    emulated: bool

    def start(self) -> None:
        self._save({"emulated": self.emulated, "status": UNFINISHED, "rows": []})

    def note(self, **facts: Any) -> None:
        self._save(self.entry() | facts)

    def add(self, status: str, **columns: Any) -> None:
        """A row takes the place of any earlier one with the same first column."""
        row, entry = columns | {"status": status, "emulated": self.emulated}, self.entry()
        name, value = next(iter(columns.items()))
        others = [old for old in entry["rows"] if old.get(name) != value]
        self._save(entry | {"rows": [*others, row]})

    def entry(self) -> dict[str, Any]:
        return load(self.folder)[self.part]

    def _save(self, entry: dict[str, Any]) -> None:
        results = load(self.folder) | {self.part: entry}
        texts = {"results.json": json.dumps(results, indent=1), "results.md": as_tables(results)}
        for name, text in texts.items():
            partial = self.folder / f".{name}"
            partial.write_text(text + "\n")
            partial.replace(self.folder / name)


def load(folder: Path) -> dict[str, Any]:
    path = folder / "results.json"
    return json.loads(path.read_text()) if path.exists() else {}


def heading(part: str, entry: dict[str, Any]) -> str:
    where = (
        "EMULATED, not on a GPU" if entry["emulated"] else entry.get("card", "no card was found")
    )
    seconds = f" in {entry['seconds']:.0f} s" if "seconds" in entry else ""
    return f"{part}: {entry['status']}{seconds} ({where})"


def as_tables(results: dict[str, Any]) -> str:
    lines = []
    for part, entry in results.items():
        lines += [f"### {heading(part, entry)}", ""]
        lines += [f"{entry[key]}\n" for key in ("host", "error") if key in entry]
        names = dict.fromkeys(name for row in entry["rows"] for name in row)
        last = ["status", "emulated"] if entry["emulated"] else ["status"]
        columns = [name for name in names if name not in ("status", "emulated")] + last
        if entry["rows"]:
            cells = [[_cell(row.get(name)) for name in columns] for row in entry["rows"]]
            table = [columns, ["---"] * len(columns), *cells]
            lines += ["| " + " | ".join(row) + " |" for row in table] + [""]
    return "\n".join(lines)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.4f}".rstrip("0").rstrip(".") if abs(value) >= 1e-3 else f"{value:.2g}"
    return "" if value is None else " ".join(str(value).replace("|", "\\|").split())
