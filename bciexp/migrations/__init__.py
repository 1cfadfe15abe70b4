"""Every stored format of an earlier release, converted to the current one. Internal."""
