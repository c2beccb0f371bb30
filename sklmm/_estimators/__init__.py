"""The scikit-learn surface: parameters, fit, prediction and wrappers."""
