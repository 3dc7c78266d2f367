"""Studies, which loop over the engines."""
