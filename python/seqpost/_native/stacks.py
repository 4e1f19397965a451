"""The memory that a GPU's driver reserves for kernels' stacks, however few the particles."""

from seqpost import _core
from seqpost._ground.errors import DeviceError

from .hardware import Device, bytes_text

# A fit samples in one precision, and maximises and checks in double, so it may launch any of these.
_MODEL_KERNELS = (
    "likelihood_f32",
    "likelihood_f64",
    "trace_f32",
    "trace_f64",
    "interest",
    "simulate",
)
# CUDA's limit on the local memory of one thread.
_MOST_STACK_BYTES = 512 * 1024


def model_stack(gpu: Device, library: str, entry: str) -> int:
    """Returns the bytes that each thread needs, in the most demanding of a model's kernels."""
    return max(_stack(gpu, library, f"seqpost_{entry}_{kernel}") for kernel in _MODEL_KERNELS)


def gradient_stack(gpu: Device, library: str, entry: str) -> int:
    """Returns the bytes that each thread of a model's gradient needs."""
    return _stack(gpu, library, f"seqpost_{entry}_gradient")


def _stack(gpu: Device, library: str, kernel: str) -> int:
    return _core.cuda_stack_bytes(gpu.ordinal or 0, library, kernel)


def unreserved_bytes(gpu: Device, stack: int) -> int:
    """Returns the free memory that a stack of this size would take, which is zero once reserved."""
    return _core.cuda_stack_growth(gpu.ordinal or 0, stack)


def require_room_for_stack(gpu: Device, stack: int, name: str) -> None:
    """Raises unless the card can give every thread such a stack. `name` is the model's."""
    if stack > _MOST_STACK_BYTES:
        raise DeviceError(
            f"{name} needs a stack of {stack // 1024:,} KB for each thread, and a GPU allows "
            f"{_MOST_STACK_BYTES // 1024} KB"
        )
    needed, free = unreserved_bytes(gpu, stack), gpu.free_bytes()
    if needed > free:
        raise DeviceError(
            f"out of memory on {gpu}: the stack of {name} needs {bytes_text(needed)}, however few "
            f"the particles, and {bytes_text(free)} is free"
        )
