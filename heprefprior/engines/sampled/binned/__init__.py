"""The sampled route for a binned `Model`."""
