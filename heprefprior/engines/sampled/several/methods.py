"""The three methods for several parameters of interest, or a coupling."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from heprefprior._types import Array, Method
from heprefprior.engines.sampled.binned.methods import (
    UNCERTAIN_SIGNAL,
    one_mode,
    require_proper_priors,
)
from heprefprior.engines.sampled.chain.problem import Prescription, Weighting
from heprefprior.engines.sampled.chain.run import Run
from heprefprior.engines.sampled.several import method2
from heprefprior.engines.sampled.several.compiled import SeveralCompiled
from heprefprior.engines.sampled.several.density import SeveralJoint
from heprefprior.engines.sampled.several.propriety import Tails, check_identified
from heprefprior.engines.sampled.tails import HEAVY_TAIL
from heprefprior.errors import InputError


def prescriber(
    compiled: SeveralCompiled, counts: Array, run: Run
) -> Callable[[Method], Prescription]:
    make = partial(SeveralJoint, compiled, counts)
    shared = cache(partial(make, 1))
    check_once = cache(partial(check_identified, compiled, counts))

    def prescription(method: Method) -> Prescription:
        if method == "method2" and len(compiled.names) > method2.MOST_PARAMETERS:
            raise InputError(
                f"Method 2 takes up to {method2.MOST_PARAMETERS} parameters of interest, and the "
                f"model has {len(compiled.names)}. Use Method 1"
            )
        check_once()
        warnings = require_proper_priors(compiled, "Method 2") if method == "method2" else ()
        joint = make(1) if method == "method2" else shared()  # Method 2 changes its weights
        powers = Tails(compiled, counts, joint, run).powers(method)
        plain = Prescription(joint, Weighting.REFERENCE, powers)
        if method == "method1":
            return plain
        if method == "flat":
            heavy = min(index for _, index in powers) < HEAVY_TAIL
            own = heavy or joint.signal_scatter() > UNCERTAIN_SIGNAL
            return replace(plain, joint=make(0) if own else joint, weighting=Weighting.FLAT)
        heights, rng = run.start(joint).heights[0], np.random.default_rng([run.options.seed, 1])
        with run.in_time() as clock:
            prior = method2.Information(
                compiled, heights.values, heights.log_weights[Weighting.FLAT], rng
            )
            prior.settle(run.options, clock)
        joint.log_prior = prior
        return replace(
            plain,
            warnings=warnings,
            if_several_modes=lambda _: one_mode(prior),
            prior_errors=prior.error_modes,
            problems=tuple(prior.doubts),
        )

    return prescription
