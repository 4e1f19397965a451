"""Each family of models has a folder here, with its reading, analysis, plots and report sections."""
