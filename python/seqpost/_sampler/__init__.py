"""The driver: `smc` is the paper's simulator, `importance` the default estimator, `run` whole runs."""
