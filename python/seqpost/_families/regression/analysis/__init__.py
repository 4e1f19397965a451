"""What is done with a fitted regression: predictions, effects, plots and the report's sections."""
