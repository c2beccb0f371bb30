"""One minimization: Newton steps, the penalty and its exact step, and EM."""
