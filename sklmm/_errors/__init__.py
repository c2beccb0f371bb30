"""How the errors within a group covary: their correlation, and their strata's variances."""
