"""The sampler protocol."""

from typing import Protocol


class Sampler(Protocol): ...
