"""The robust fit: leverage weights, clipping, cleaning, and the search around them."""
