"""Vector autoregressions, with their structural shocks and conditional forecasts."""
