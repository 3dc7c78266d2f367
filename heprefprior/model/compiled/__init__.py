"""A model as flat tables, and the two evaluators that read them."""
