"""A quick likelihood fit: good enough to compare models by, and without standard errors."""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np

from xvario.fitting.gaussian import Replicates
from xvario.fitting.likelihood_search import plan_likelihood_search, scales_of
from xvario.fitting.maximisation import maximise
from xvario.fitting.samples import EXACT_UP_TO, VECCHIA_NEIGHBORS, LoadedSteps, residual_variance
from xvario.fitting.templates import Template
from xvario.latent.variable import LatentVariable
from xvario.models.base import Model
from xvario.models.parameter import Role
from xvario.models.records import Diagnostics
from xvario.runtime.types import Array


def rough_fit(
    variable: LatentVariable,
    start: Model,
    held: Mapping[str, float],
    known: dict[Hashable, list[Replicates]],
) -> Model:
    """Fit one model to all steps. `known` remembers the samples for the next model."""
    loaded = LoadedSteps.of(variable)
    observed = loaded.observed
    near = None if loaded.footprints else 20 if len(observed.points) > EXACT_UP_TO else 30
    key = observed.values.tobytes(), variable.mean.drift.description
    if key not in known:
        known[key] = loaded.replicates(near)
    if not known[key]:
        raise ValueError(f"{variable.name!r} has too few distinct, varying values.")
    space = variable.field.locations.space
    scales = scales_of(observed.points, space)
    search = plan_likelihood_search(Template(start, is_start=True), space, scales, fixed=held)
    found = maximise(search, known[key], True, residual_variance(known[key]), is_rough=True)
    values = dict(found.values)
    values |= {
        each.name: values[each.name] % 180 for each in search.free if each.role is Role.AZIMUTH
    }
    diagnostics = Diagnostics(
        "REML",
        found.converged,
        0,
        log_likelihood=found.log_likelihood,
        aic=2 * (len(search.free) - found.log_likelihood),
    )
    return search.build(values)._rebuilt()._copy(diagnostics=diagnostics)


def whitened_regression(variable: LatentVariable, model: Model) -> Array:
    """Give rows of (each term, value), whitened, and with each step's own mean taken out."""
    loaded = LoadedSteps.of(variable)
    terms = len(variable.drift_columns)
    rows = []
    for _, present in loaded.alike_steps():
        near = None if loaded.footprints else VECCHIA_NEIGHBORS
        sample = Replicates.of(loaded.ruler, present, near, loaded.footprints)
        data = replace(present, values=np.vstack([present.drift[0], present.values]))
        level, *others = replace(sample, data=data).whitened([model])[0][0]
        centred = others - np.outer(others @ level / (level @ level), level)
        rows += [np.vstack([centred[:terms], each]).T for each in centred[terms:]]
    return np.vstack(rows)
