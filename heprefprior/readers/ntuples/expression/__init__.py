"""Selections, weights and variables, in ROOT's or Python's spelling, evaluated without `eval`.

formulate does not serve here: it reads one spelling at a time, knows neither `and`, `?:`, bit
masks nor object cuts, and its result is source text for `eval`.
"""

from heprefprior.readers.ntuples.expression.expression import Expression, Values

__all__ = ["Expression", "Values"]
