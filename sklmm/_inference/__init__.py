"""The chosen model as a fit: the covariance of its estimates, and its summary."""
