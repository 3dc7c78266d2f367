"""Engines, which turn a model into posteriors."""
