"""The sampled route for a `Likelihood` that the user wrote."""
