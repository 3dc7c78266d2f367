"""Post-fit results, from the draws of one posterior."""
