"""What any sampled run does: its start, its draws, and the estimate with its errors."""
