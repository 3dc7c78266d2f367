"""The sampled route for several parameters of interest, or for a coupling."""
