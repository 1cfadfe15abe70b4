"""Converters from the stored formats of earlier releases to the current formats. Internal."""
