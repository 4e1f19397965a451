"""The contract between a model and the rest of seqpost.

`Model` is the class that users hold. Behind each one is an `InnerModel`, which the sampler and the
results work with; start with its docstring. `Compiled` is the inner model of a likelihood that is a
.cu file, and `abilities` lists what only some models can do.
"""
