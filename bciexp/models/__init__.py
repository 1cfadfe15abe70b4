"""Fitted pipelines to take away: their file, and their use on new recordings. Internal."""
