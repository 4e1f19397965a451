"""What compute-sanitizer watches: every kernel of the engine, and a model of each shape."""

import sys

from seqpost._cli.parity import compare_kernels
from seqpost._native.devices import choose_device

from .agreement import compare_model
from .families import FAMILIES

# Staged rows, blocks of a regression's rows, a filter that a block shares, matrices on the stack,
# and a tape.
MODELS = ("egarch", "logit", "latent model", "dsge", "gjr, t")

if __name__ == "__main__":
    gpu = choose_device("cuda", 1)
    checks = [a for precision in ("double", "mixed") for a in compare_kernels(gpu, precision, 70)]
    checks += [a for name in MODELS for a in compare_model(FAMILIES[name]())]
    sys.exit(", ".join(check.kernel for check in checks if not check.passed) or None)
