"""The sampled route: any model, by a plug-in sampler, to a requested precision."""
