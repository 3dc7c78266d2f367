"""Readers, each of which turns one kind of input into a `Model`."""
