"""Models with a hidden state: components, regimes, and the Kalman and particle filters."""
