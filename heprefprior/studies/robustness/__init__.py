"""The result under other methods and priors, and without some of the systematics."""
