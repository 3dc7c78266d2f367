"""The expected yields of a model as a function of its nuisance parameters."""


class Yields: ...
