"""Reads Dynare's language, from the text of a .mod file to its equations, priors and options.

The text passes through these modules in turn:

1. `macro` expands the `@#` directives into plain `lines`.
2. `statements` splits the lines into Dynare's statements and the lines that it leaves to MATLAB.
3. `reader` runs the statements in order, and so fills in a `contents.ModFile`.
4. `graph` turns the equations into expressions, and `system` differentiates and orders them.
5. `numeric` evaluates that system at one point, in NumPy.
"""
