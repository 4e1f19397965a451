"""Vector autoregressions, with their shocks and conditional forecasts."""
