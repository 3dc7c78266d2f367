"""The constructive definition of the reference prior, Eq. (14), which needs no Fisher information.

`experiments` supplies the likelihoods of replicas of an experiment, `replicas` turns k of them into
the prior π_k at one σ, `limit` raises k until the shape has settled, and `results` makes the
`Posterior` and the `Prior`.
"""

from heprefprior.engines.constructive.results import beside, prior

__all__ = ["beside", "prior"]
