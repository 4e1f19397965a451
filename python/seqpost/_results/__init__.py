"""What is done with any fit: tables, forecasts, backtests, plots and the report."""
