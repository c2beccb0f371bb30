"""What is to be fitted: the candidates, the covariance pattern, scaling, and the way back."""
