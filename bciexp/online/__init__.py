"""Decoders at work on a stream: decisions, commands, their scores, and LSL."""
