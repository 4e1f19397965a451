"""The devices that kernels run on, and the compilers that build kernels for them."""
