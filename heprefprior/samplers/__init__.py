"""The sampler protocol, and the samplers that come with heprefprior."""

from heprefprior.samplers.ensemble import Emcee
from heprefprior.samplers.hmc import HMC
from heprefprior.samplers.protocol import Batch, Sampler, Target
from heprefprior.samplers.registry import available

__all__ = ["HMC", "Batch", "Emcee", "Sampler", "Target", "available"]
