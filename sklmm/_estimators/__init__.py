"""The scikit-learn surface: parameters, fit, predict and summary."""
