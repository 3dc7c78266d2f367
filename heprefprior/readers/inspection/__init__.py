"""Descriptions of inputs: what they hold and what is wrong with them."""

from heprefprior.readers.inspection.inputs import inspect
from heprefprior.readers.inspection.models import describe

__all__ = ["describe", "inspect"]
