"""The typed form of an experiment, from its file to the stored record. Internal."""
