"""Expected bands from a few representative data sets, in place of hundreds of sampled toys."""
