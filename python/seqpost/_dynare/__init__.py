"""Reads Dynare's model files, and writes their equations for the kernels. No MATLAB is run."""
