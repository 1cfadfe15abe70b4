"""MOABB's datasets as ours, and ours as MOABB's."""
