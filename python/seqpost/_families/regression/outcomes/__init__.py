"""Each kind of outcome has a model here, which registers a file in models/."""
