"""Holds one family to the CPU, and prints a row of results as JSON."""

import argparse
import json
import os
from typing import Any

from .agreement import MOST_NSES, compare_fits, compare_model
from .families import FAMILIES

# A whole fit takes the stand-in minutes, and each gradient must be compiled twice, so a rehearsal
# tries those for these alone. The tests compile every gradient.
_REHEARSED_FITS = ("probit",)
_REHEARSED_GRADIENTS = ("probit", "step model", "state space")


def compare_family(name: str, emulated: bool) -> dict[str, Any]:
    model = FAMILIES[name]()
    agreements = compare_model(model, not emulated or name in _REHEARSED_GRADIENTS)
    faults = [f"{a.kernel} ({a.error:.1g})" for a in agreements if not a.passed]
    row: dict[str, Any] = {"kernels": len(agreements)}
    for precision in ("double", "mixed"):
        errors = [a.error for a in agreements if precision in a.kernel]
        row[f"largest error, {precision}"] = max(errors, default=None)
    if not emulated or name in _REHEARSED_FITS:
        row["NSEs between the fits"] = gap = compare_fits(model, 16, 16 if emulated else 128)
        faults += ["the fits' log ML"] if gap > MOST_NSES else []
    return row | {"note": ", ".join(faults), "disagrees": bool(faults)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=FAMILIES)
    parser.add_argument("--emulated", action="store_true")
    arguments = parser.parse_args()
    # With nvcc to fall back on, a source that NVRTC rejects would go unnoticed.
    os.environ["SEQPOST_CUDA_COMPILER"] = "nvrtc"
    print(json.dumps(compare_family(arguments.name, arguments.emulated)))
