"""Results that need the training rows again: profiles, tests of variances, selective inference."""
