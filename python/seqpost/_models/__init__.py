"""The model contract, and its routes: a .cu file or a Python function."""
