"""Recorded history, run through the cycle."""
