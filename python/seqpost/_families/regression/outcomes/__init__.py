"""The public regressions. Each module registers the kernels in models/ for one kind of outcome."""
