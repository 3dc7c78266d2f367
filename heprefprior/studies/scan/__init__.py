"""Limits over signal hypotheses."""
