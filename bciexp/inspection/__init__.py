"""A look at the data before any score: what it holds, as numbers, in words and as figures."""
