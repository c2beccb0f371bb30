"""Many fits: screening, the pilot, the path, refits, the stepwise search and criteria."""
