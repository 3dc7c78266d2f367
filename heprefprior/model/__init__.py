"""The statistical model: priors, samples, modifiers and their evaluation."""
