"""A sampler's batches, checked and cut to one size."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass

import numpy as np

from heprefprior._types import Array
from heprefprior.errors import HepRefPriorError, SamplerError
from heprefprior.samplers.protocol import Batch, Sampler, Target


@dataclass(frozen=True, eq=False)
class Steps:
    points: Array
    """(steps, chains, coordinates)."""
    log_weights: Array
    """(steps, chains)."""
    divergences: int


def batches(
    name: str, sampler: Sampler, target: Target, rng: np.random.Generator, draws: int
) -> Generator[Steps, None, None]:
    """Equal numbers of steps, of about `draws` draws, until the sampler ends."""
    held: list[Steps] = []
    count, chains = 0, None
    for batch in _guarded(name, sampler, target, rng):
        steps = _valid_steps(name, batch, len(target.names))
        chains = chains or steps.points.shape[1]
        if steps.points.shape[1] != chains:
            raise SamplerError(
                f"sampler {name!r} went from {chains} chains to {steps.points.shape[1]}"
            )
        held.append(steps)
        count += len(steps.points)
        wanted = max(1, draws // chains)
        if count >= wanted:
            whole = _concatenated(held)
            points, log_weights, divergences = whole.points, whole.log_weights, whole.divergences
            while len(points) >= wanted:
                yield Steps(points[:wanted], log_weights[:wanted], divergences)
                points, log_weights, divergences = points[wanted:], log_weights[wanted:], 0
            held, count = [Steps(points, log_weights, 0)], len(points)
    if count:
        yield _concatenated(held)


def _concatenated(parts: list[Steps]) -> Steps:
    parts = [part for part in parts if len(part.points)]
    if len(parts) == 1:
        return parts[0]
    return Steps(
        np.concatenate([part.points for part in parts]),
        np.concatenate([part.log_weights for part in parts]),
        sum(part.divergences for part in parts),
    )


def _guarded(
    name: str, sampler: Sampler, target: Target, rng: np.random.Generator
) -> Iterator[object]:
    try:
        yield from sampler.sample(target, rng)
    except HepRefPriorError:  # from the model or about a missing extra: it names its own cause
        raise
    except Exception as error:
        raise SamplerError(f"sampler {name!r} failed: {type(error).__name__}: {error}") from error


def _valid_steps(name: str, batch: object, size: int) -> Steps:
    def broken(what: str) -> SamplerError:
        return SamplerError(f"sampler {name!r} returned {what}")

    if not isinstance(batch, Batch):
        raise broken(f"a {type(batch).__name__}, not a heprefprior.samplers.Batch")
    try:
        points = np.array(batch.points, dtype=np.float64)
        given = np.zeros(points.shape[:-1]) if batch.log_weights is None else batch.log_weights
        log_weights, divergences = np.array(given, dtype=np.float64), int(batch.divergences)
    except (TypeError, ValueError) as error:
        raise broken(f"a batch that is not made of numbers: {error}") from error
    if points.ndim not in (2, 3) or points.shape[-1] != size or not points.size:
        raise broken(
            f"points of shape {points.shape}, not (steps, chains, {size}) or (draws, {size})"
        )
    if log_weights.shape != points.shape[:-1]:
        raise broken(f"log_weights of shape {log_weights.shape} for points of shape {points.shape}")
    if not np.isfinite(points).all():
        raise broken("NaN or infinite points")
    if not (log_weights < np.inf).all():
        raise broken("NaN or infinite weights")
    steps = len(points)
    return Steps(points.reshape(steps, -1, size), log_weights.reshape(steps, -1), divergences)
