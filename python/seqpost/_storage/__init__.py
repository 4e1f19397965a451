"""Saves fits, designs and checkpoints, and reads them back. docs/files.md describes the format.

An object is first packed into a tree of plain values and arrays, which `netcdf` then writes.
Only `migrations` knows of earlier formats: the other modules see the present one alone.
"""
