"""The robust fit: row and group weights, clipping, cleaning, and the search around them."""
