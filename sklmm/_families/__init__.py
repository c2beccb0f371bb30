"""How a binary, count or positive response is distributed, given its linear predictor."""
