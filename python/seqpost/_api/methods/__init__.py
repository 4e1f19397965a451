"""The methods of `Fit`, in a class for each topic. `Fit` inherits them all."""
