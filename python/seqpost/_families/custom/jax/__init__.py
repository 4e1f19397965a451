"""Lets JAX evaluate a likelihood, while the engine does the rest.

`program` records a function of one draw, and `tiles` runs it for many. `failures` turns a solver's errors
into NaN for the one draw at fault. `audit` refuses faults that JAX would hide, and both of those change
a record through `rewriting`. `widening` redoes its 32-bit arithmetic in 64 bits. `sharing` runs such
a function on the engine's particles, for `likelihood` and `prior`, and `model` is the public class.
JAX is optional, so every function imports it for itself.
"""
