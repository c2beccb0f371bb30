"""The marginal model: sums, the likelihood and its derivatives, and predicted effects."""
