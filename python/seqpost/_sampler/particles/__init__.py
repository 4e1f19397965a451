"""What the simulator and importance sampling both stand on: jobs, targets, and sums over particles."""
