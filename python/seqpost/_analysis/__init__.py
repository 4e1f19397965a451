"""What follows from a record of results and its model."""
