"""The datasets of published papers and competitions."""
