"""Results, their summaries and their files."""
