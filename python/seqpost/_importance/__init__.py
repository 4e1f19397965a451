"""What the default adds to the paper: scouts, and importance sampling from what all have found."""
