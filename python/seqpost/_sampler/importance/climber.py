"""The name that `_results` imports until it moves to `optimizer`."""

from .optimizer import Peak as Peak
from .optimizer import refine_by_newton

polished = refine_by_newton
