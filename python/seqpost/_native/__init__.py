"""Devices, and the compilers for them."""
