"""From the user's table to validated, scaled rows sorted by group."""
