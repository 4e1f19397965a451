"""Runs a user's NumPyro model, with a function of ours choosing the value of each site."""

import zlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from seqpost._data.frames import is_pandas
from seqpost._ground.errors import InputError

from ..constants import refuse_rescaled
from ..jax.widening import as_written, explaining_mixed_types

# NumPyro's message for one site.
Site = dict[str, Any]
# From a site to its value, or None to leave that alone, and any arrays to note about it.
Chooser = Callable[[Site], tuple[Any, dict[str, Any] | None]]

CULPRIT = "the NumPyro model"
# A note travels as a deterministic site with this in its name, since only a site can leave a `scan`.
_NOTE = "seqpost note on "


class Run(NamedTuple):
    """The user's own sites, and the notes on them. Within a `scan`, both gain a first axis of time."""

    sites: dict[str, Site]
    notes: dict[str, dict[str, Any]]


class Source:
    """A model function and its arguments. It is called only while JAX records, in double precision."""

    def __init__(self, function: Any, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> None:
        import jax

        self._function = function
        # The copies keep a later change to the user's arrays from changing the model.
        self._arguments = jax.tree.map(
            lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) or is_pandas(leaf) else leaf,
            (args, dict(kwargs)),
        )

    def __call__(self) -> None:
        import jax
        from jax.extend.core import get_opaque_trace_state
        from numpyro.primitives import Messenger

        class WithWideScans(Messenger):
            def process_message(self, message: Site) -> None:
                if _is_scan(message):
                    message["args"] = _with_wide_carry(*message["args"])

            def postprocess_message(self, message: Site) -> None:
                if _is_scan(message):
                    _refuse_sites_in_reverse(message)

        class WithKeys(Messenger):
            """Answers a request for a key, so that the audit can refuse whatever is drawn with it."""

            def process_message(self, message: Site) -> None:
                if message["type"] == "prng_key" and message["value"] is None:
                    message["value"] = jax.random.key(0)

        class WithinOurRecord(Messenger):
            """NumPyro's own `scan` and `cond` hand on their sites only when they are back outside."""

            def process_message(self, message: Site) -> None:
                if message["type"] == "sample" and get_opaque_trace_state() != our_record:
                    raise InputError(
                        f"{message['name']!r} is sampled inside jax.jit, jax.vmap or a loop of jax.lax, "
                        "where NumPyro loses track of it. Leave out the jit, use a plate for vmap, and "
                        "take scan and cond from numpyro.contrib.control_flow"
                    )

        our_record = get_opaque_trace_state()
        with jax.ensure_compile_time_eval():
            args, kwargs = _widened(self._arguments)
        with explaining_mixed_types(), WithKeys(), WithWideScans(), WithinOurRecord():
            self._function(*args, **kwargs)

    def run(self, choose: Chooser) -> Run:
        """Runs the model, and asks `choose` about each of its sample sites."""
        import numpyro

        def value_of(site: Site) -> Any:
            if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
                refuse_rescaled(site["name"], "a subsample of its plate")
            if site["type"] == "param":
                site["is_held"] = site["value"] is not None
            if site["type"] != "sample":
                return None
            value, note = choose(site)
            if note is not None:
                numpyro.deterministic(_NOTE + site["name"], note)
            return value

        handlers = numpyro.handlers
        trace = handlers.trace(handlers.substitute(self, substitute_fn=value_of)).get_trace()
        sites = {name: site for name, site in trace.items() if _NOTE not in name}
        notes = {
            name.partition(_NOTE)[2]: site["value"] for name, site in trace.items() if _NOTE in name
        }
        return Run(sites, notes)


def _is_scan(message: Site) -> bool:
    return bool(message["type"] == "control_flow" and message["fn"].__name__ == "scan_wrapper")


def _refuse_sites_in_reverse(scan: Site) -> None:
    """Raises if a scan that has run backwards holds a sample site.

    NumPyro hands such a site its values in the order of the steps, but stacks them in the opposite one.
    """
    *_, is_reversed = scan["args"]
    _, (steps, _) = scan["value"]
    for name, site in steps.trace.items():
        if is_reversed and site["type"] == "sample":
            raise InputError(
                f"{name!r} is inside a scan with reverse=True, where NumPyro's order of its values is "
                "ambiguous. Reverse the scan's inputs instead, and scan forwards"
            )


def _widened(arrays: Any) -> Any:
    """Gives the arrays in any containers 64-bit types, so that arithmetic on them is not rounded."""
    import jax

    def widen(leaf: Any) -> Any:
        if not (isinstance(leaf, np.ndarray | jax.Array) and isinstance(leaf.dtype, np.dtype)):
            return leaf
        is_narrow_integer = leaf.dtype.kind == "i" and leaf.dtype != np.int64
        return leaf.astype(np.int64) if is_narrow_integer else as_written(leaf)

    return jax.tree.map(widen, arrays)


def _with_wide_carry(step: Callable[..., Any], start: Any, *rest: Any) -> tuple[Any, ...]:
    """Returns a scan's arguments with a 64-bit carry.

    A carry must keep its type, and models often start it in the 32-bit one that JAX has by default.
    """

    def wide_step(carry: Any, row: Any) -> tuple[Any, Any]:
        carry, output = step(carry, row)
        return _widened(carry), output

    return wide_step, _widened(start), *rest


def time_of(site: Site) -> Any:
    """Returns the step of the `scan` that a site is in, or None if it is in none."""
    return site["infer"].get("_scan_current_index")


def part_for(site: Site, whole: Any) -> Any:
    """Returns what this call of a site takes from an array that holds all its calls."""
    import jax.numpy as jnp

    return whole if time_of(site) is None else jnp.asarray(whole)[time_of(site)]


def key_for(site: Site, seeds: Any) -> Any:
    """Returns a site's own random key, from two whole numbers. It depends on no other site."""
    import jax

    key = jax.random.wrap_key_data(seeds.astype(np.uint32), impl="threefry2x32")
    for word in (zlib.crc32(site["name"].encode()), zlib.adler32(site["name"].encode())):
        key = jax.random.fold_in(key, word)
    return key if time_of(site) is None else jax.random.fold_in(key, time_of(site))


def new_seeds(count: int, rng: np.random.Generator) -> np.ndarray:
    """Returns the two numbers for each of so many draws. They are floats, to go beside theta."""
    return rng.integers(2**32, size=(count, 2)).astype(float)
