"""The linear mixed model on per-group sums, in plain NumPy."""
