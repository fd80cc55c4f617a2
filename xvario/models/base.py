"""What every model can do, derived from its semivariance or its covariance: γ(h) = C(0) - C(h).

A model is a tree. It has parameters of its own (`_declared`), and `_parts` that are models too.
Methods with a leading underscore are for the rest of the package, and not for users.
"""

import html
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xvario.drawing.axes import AxesLike
from xvario.drawing.curves import Curve, draw_curves, draw_spectrum
from xvario.drawing.ellipses import Ellipses, draw_ellipses
from xvario.geometry.separation import Lags, Separation
from xvario.geometry.space import Plane, Space, Sphere
from xvario.inputs.coordinates import role
from xvario.models import storage
from xvario.models.anisotropy import Anisotropy
from xvario.models.fields import is_field
from xvario.models.parameter import Domain, Parameter, Quantity, Role, Unit
from xvario.models.persistence import MarkovTerm
from xvario.models.records import Diagnostics, Provenance
from xvario.models.value import Value, show
from xvario.runtime.errors import choose, listing
from xvario.runtime.types import Array, Numeric

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A lag or an angle as a user gives it. The result of a model there is of the same kind.
Evaluable: TypeAlias = ArrayLike | xr.DataArray

_PLOT_KINDS = ("variogram", "covariance", "correlation", "spectrum", "ellipses")
_PLOTTED_RANGES = 1.3  # so that the curve is seen to level off
_PLOTTED_LAGS = 300
_PLOTTED_WAVENUMBERS = np.geomspace(0.2, 200, 120)  # times the largest lag
_SCALES_PER_RANGE = 3  # as for the exponential model
_EASTWARD = ("x", "lon", "rlon")


class Model(Value):
    """The base of all variogram models. Models are frozen, hashable and comparable.

    A parameter is a number, or a DataArray that gives each step its own model. Build a model from a
    family such as `Exponential`, or get one from `fit`.

    Attributes
    ----------
    diagnostics
        How well it fits, if it was fitted.
    provenance
        The kind of coordinates and the units that it was fitted in, which kriging checks.

    Examples
    --------
    >>> import xvario as xv
    >>> model = xv.Spherical(range=30, psill=2) + xv.Nugget(0.5)
    >>> model.sill, model.replace(range=60)
    (2.5, Spherical(range=60, psill=2, nugget=0.5))
    """

    diagnostics: Diagnostics | None = None
    provenance: Provenance | None = None

    @property
    def sill(self) -> Quantity:
        """Give the variance of the field, nugget included; infinite if the model is unbounded."""
        raise NotImplementedError

    @property
    def is_bounded(self) -> bool:
        """Tell whether the semivariance levels off at a sill, so that a covariance exists."""
        return all(part.is_bounded for part in self._parts().values())

    # A subclass defines at least one of the next two, since each is derived from the other.

    def _semivariance(self, separation: Separation) -> Array:
        return self.sill - self._covariance(separation)

    def _covariance(self, separation: Separation) -> Array:
        return self.sill - self._semivariance(separation)

    def _generalised_covariance(self, separation: Separation) -> Array:
        """Evaluate the covariance, or for a model without a sill, the nugget minus γ.

        Adding the nugget makes it change only the value at distance 0, as in a true covariance.
        """
        if self.is_bounded:
            return self._covariance(separation)
        return sum(self._spatial_nuggets().values()) - self._semivariance(separation)

    def _check_space(self, space: Space) -> None:
        """Refuse coordinates in which the model is not positive definite."""
        for part in self._parts().values():
            part._check_space(space)

    def _parts(self) -> dict[str, "Model"]:
        """Return the models that this one is made of, by the name that prefixes their keys."""
        return {}

    def _with_parts(self, parts: Mapping[str, "Model"]) -> Self:
        """Copy the model with these in place of its `_parts`, without checks."""
        return self._copy(**parts)

    def _anisotropies(self) -> list[Anisotropy]:
        """List the anisotropy of every structure that has one."""
        parts = self._parts().values()
        return [anisotropy for part in parts for anisotropy in part._anisotropies()]

    def _part(self, path: Sequence[str]) -> "Model":
        """Follow names down the tree of parts. The empty path leads to the model itself."""
        model: Model = self
        for name in path:
            model = model._parts()[name]
        return model

    def _domain_of(self, part: str) -> Domain | None:
        """Say whether a part sees space, time or both. None means what this model sees."""
        return None

    @property
    def _declared(self) -> Sequence[Parameter]:
        """Give the parameters that are this model's own, and not those of a part."""
        return ()

    def _declared_values(self) -> dict[str, Quantity]:
        """Return the value of each `_declared` parameter, by name."""
        return {parameter.name: getattr(self, parameter.name) for parameter in self._declared}

    def _records(self) -> list[Parameter]:
        """List the record of every parameter in the tree, those of the parts first."""
        of_parts = [
            parameter.within(name, self._domain_of(name))
            for name, part in self._parts().items()
            for parameter in part._records()
        ]
        return [*of_parts, *self._declared]

    def _value(self, parameter: Parameter) -> Quantity:
        """Look up the value of one of `_records`, or of its stand-in, such as the range."""
        owner = self._part(parameter.path)
        declared = owner._declared_values()
        if parameter.name in declared:
            return declared[parameter.name]
        return getattr(owner, parameter.name)

    def _variances(self) -> dict[str, Quantity]:
        """Collect the parameters that are in the data's units squared, by key."""
        return {
            parameter.key: self._value(parameter)
            for parameter in self._records()
            if parameter.unit is Unit.VARIANCE
        }

    def _spatial_nuggets(self) -> dict[str, Quantity]:
        """Collect the nuggets by key, leaving out that of a part in time."""
        return {
            parameter.key: self._value(parameter)
            for parameter in self._records()
            if parameter.role is Role.NUGGET and parameter.domain is not Domain.TIME
        }

    def _without_spatial_nugget(self) -> Self:
        """Set the spatial nuggets to 0. They average out of any block, however small."""
        return self._with(dict.fromkeys(self._spatial_nuggets(), 0.0))

    def _markov_terms(self) -> list[MarkovTerm["Model"]] | None:
        """Write a space-time model as a sum of fields that are Markov in time, if it is one."""
        return None

    def _reach(self) -> float:
        """Find a chord beyond which the covariance is negligible; infinity if none is known."""
        return np.inf

    @property
    def _is_stationary(self) -> bool:
        """Tell whether every parameter is the same at all places."""
        return not is_field(*self.parameters.values())

    def _at_step(self, values: Mapping[str, float]) -> Self:
        """Copy the model with the parameters of one step, such as one day.

        For a parameter that is a field in space, the given number says which of its steps applies.
        """
        current = self.parameters if values else {}
        changes = {}
        for key, value in values.items():
            changes[key] = current[key].at_step(int(value)) if is_field(current[key]) else value
        return self._with(changes)

    def _with_declared(self, values: Mapping[str, Quantity]) -> Self:
        """Copy the model with other values of its `_declared` parameters, without checks."""
        return self._copy(**values)

    @property
    def parameters(self) -> dict[str, Quantity]:
        """Every parameter, under names such as ``"psill"``, ``"1.scale"`` or ``"time.nugget"``."""
        return {parameter.key: self._value(parameter) for parameter in self._records()}

    def _with(self, values: Mapping[str, Quantity]) -> Self:
        """Copy the model with other values for some keys of `parameters`.

        Nothing is checked, so the values may be arrays that broadcast against the lags.
        """
        parts = {}
        for name, part in self._parts().items():
            prefix = f"{name}."
            of_part = {
                key.removeprefix(prefix): value
                for key, value in values.items()
                if key.startswith(prefix)
            }
            parts[name] = part._with(of_part)
        model = self._with_parts(parts) if parts else self
        return model._with_declared({key: value for key, value in values.items() if "." not in key})

    def replace(self, **changes: Quantity) -> Self:
        """Copy the model with other `parameters`; ``range`` may stand in for ``scale``."""
        stand_ins = [record.stand_in.key for record in self._records() if record.stand_in]
        unknown = set(changes) - {*self.parameters, *stand_ins}
        if unknown:
            raise ValueError(
                f"The model has no {listing(unknown)}, but {listing(self.parameters)}."
            )
        return self._with(changes)._rebuilt()._copy(provenance=self.provenance)

    def _rebuilt(self) -> Self:
        """Build the model again through its constructors, which check the parameters."""
        return rebuild(self)

    def _labelled(self) -> dict[str, xr.DataArray]:
        """Collect the parameters that are DataArrays, by key."""
        return {
            key: value for key, value in self.parameters.items() if isinstance(value, xr.DataArray)
        }

    def _map_labelled(self, change: Callable[[xr.DataArray], Quantity]) -> Self:
        """Apply a function to each parameter that is a DataArray, and check the new model."""
        changed = {key: change(value) for key, value in self._labelled().items()}
        return self._with(changed)._rebuilt()._copy(provenance=self.provenance)

    @property
    def sizes(self) -> dict[Hashable, int]:
        """Give the dimensions that the parameters run along."""
        labelled = self._labelled().values()
        return {dim: size for value in labelled for dim, size in value.sizes.items()}

    @property
    def _spatial_dims(self) -> list[Hashable]:
        """Give the dimensions of the parameters that are named like a spatial coordinate."""
        return [dim for dim in self.sizes if role_of_name(dim)]

    def sel(self, indexers: Mapping[str, object] | None = None, **labels: object) -> Self:
        """Select the model of some steps by label, with xarray's ``method`` and ``tolerance``."""
        arguments = {**(indexers or {}), **labels}
        return self._select(xr.DataArray.sel, arguments, ("method", "tolerance", "drop"))

    def isel(self, indexers: Mapping[str, object] | None = None, **positions: object) -> Self:
        """Select the model of some steps by position."""
        arguments = {**(indexers or {}), **positions}
        return self._select(xr.DataArray.isel, arguments, ("drop",))

    def _select(
        self,
        select: Callable[..., xr.DataArray],
        arguments: Mapping[str, object],
        option_names: Sequence[str],
    ) -> Self:
        """Apply xarray's `select` to each parameter, along the dimensions that it has.

        `arguments` mixes indexers and options. A name that could be either is a dimension.
        """
        indexers = {name: value for name, value in arguments.items() if name in self.sizes}
        options = {name: value for name, value in arguments.items() if name not in indexers}
        unknown = set(options) - set(option_names)
        if unknown:
            raise ValueError(f"The model runs along {listing(self.sizes)}, not {listing(unknown)}.")

        def selected(parameter: xr.DataArray) -> xr.DataArray:
            applicable = {dim: index for dim, index in indexers.items() if dim in parameter.dims}
            return select(parameter, applicable, **options)

        return self._map_labelled(selected)

    def _curve(
        self,
        method: str,
        h: Evaluable,
        azimuth: Evaluable | None = None,
        dip: Evaluable = 0.0,
        time: Evaluable = 0.0,
    ) -> Numeric:
        """Evaluate the method of this name, such as ``"_covariance"``, at a user's lags.

        The lags broadcast against any labelled parameters, and a NaN lag gives NaN.
        """
        labelled = self._labelled()

        def evaluate(
            h: Array, time: Array, azimuth: Array | None, dip: Array, *values: Array
        ) -> Array:
            length = np.abs(np.asarray(h, dtype=np.float64))
            components = None if azimuth is None else _east_north_up(length, azimuth, dip)
            model = self._with(dict(zip(labelled, values, strict=True)))
            result = getattr(model, method)(Lags(length, components, np.abs(time)))
            return np.where(np.isnan(length + time), np.nan, result)[()]

        return xr.apply_ufunc(
            evaluate,
            _as_lags(h, "lag", needs_labels=bool(labelled)),
            _as_lags(time, "time_lag", needs_labels=bool(labelled)),
            azimuth,
            dip,
            *labelled.values(),
            dask="parallelized",
            output_dtypes=[float],
            keep_attrs=False,
            join="inner",
        )

    def _require_sill(self, purpose: str) -> None:
        """Refuse an unbounded model. `purpose` is the subject of the error's sentence."""
        if not self.is_bounded:
            raise ValueError(f"{purpose} needs a model with a sill, and {self!r} is unbounded.")

    def to_json(self) -> str:
        """Write versioned text that `model_from_json` reads back exactly."""
        has_fields = bool(self._spatial_dims)
        return storage.dumps(self, self.provenance, self.diagnostics, has_fields)

    def plot(
        self, max_lag: float | None = None, *, kind: str = "variogram", ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the ``"variogram"``, ``"covariance"``, ``"correlation"`` or ``"spectrum"``.

        A model with parameter fields draws its ``"ellipses"``: the local ranges, coloured by sill.
        """
        kind = choose("kind", kind, _PLOT_KINDS)
        if kind == "ellipses" or (kind == "variogram" and len(self._spatial_dims) == 2):
            return self._plot_ellipses(ax)
        if self.sizes:
            raise ValueError("Select one step of the model with sel or isel to plot it.")
        function = getattr(self, "spectral_density" if kind == "spectrum" else kind, None)
        if function is None:
            raise ValueError(f"{type(self).__name__} has no {kind} to plot.")
        if not max_lag:
            finite_ranges = filter(np.isfinite, self._typical_ranges())
            max_lag = _PLOTTED_RANGES * next(finite_ranges, 1.0)

        if kind == "spectrum":
            wavenumbers = _PLOTTED_WAVENUMBERS / max_lag
            ndim = int(min(2, getattr(self, "max_dimension", 2)))
            return draw_spectrum(wavenumbers, function(wavenumbers, ndim), ndim, ax)
        lags = np.linspace(0, max_lag, _PLOTTED_LAGS)[1:]  # without the nugget's jump at 0
        quantity = "semivariance" if kind == "variogram" else kind
        lag_unit = self.provenance.distance_units if self.provenance else None
        return draw_curves(lags, self._plotted_curves(function, lags), quantity, lag_unit, ax)

    def _typical_ranges(self) -> list[float]:
        """List distances that could set the width of a plot, best first. Some may be infinite."""
        ranges = [getattr(self, "range", np.inf)]
        for name, part in self._parts().items():
            if self._domain_of(name) is not Domain.TIME:
                ranges.append(getattr(part, "range", np.inf))
        for parameter in self._declared:
            if parameter.role is Role.SCALE and parameter.domain is not Domain.TIME:
                ranges.append(_SCALES_PER_RANGE * self._value(parameter))
        return ranges

    def _plotted_curves(self, function: Callable[..., Array], lags: Array) -> list[Curve]:
        """Evaluate the lines of a plot. `function` is a method such as ``self.variogram``."""
        return [Curve(type(self).__name__, function(lags))]

    def _range_ellipses(self) -> Ellipses | None:
        """Describe the ellipse of the range, for a model that has one."""
        return None

    def _plot_ellipses(self, ax: AxesLike) -> "Axes":
        """Draw a map of the local ranges, for parameters that run along two coordinates."""
        ellipses = self._range_ellipses()
        if ellipses is None:
            raise ValueError(f"Ellipses need a spatial model with a range, and {self!r} has none.")
        if len(self.sizes) != 2:
            raise ValueError(
                "Ellipses need a spatial model whose parameters run along two coordinates. Select "
                "from any other dimension with sel or isel."
            )
        east_first = sorted(self.sizes, key=lambda dim: role_of_name(dim) not in _EASTWARD)
        if self.provenance:
            is_global = self.provenance.geometry == Sphere.kind
        else:
            is_global = role_of_name(east_first[0]) != "x"
        space = Sphere() if is_global else Plane(("x", "y"))
        # The sill and the drawn range may be constant, while another parameter spans the map.
        sill, *_ = xr.broadcast(ellipses.sill, *self._labelled().values())
        return draw_ellipses(ellipses._replace(sill=sill), east_first, space, ax)

    def _repr_html_(self) -> str:
        rows = _html_rows("parameters", self.parameters)
        if self.diagnostics:
            rows += _html_rows("fit", self.diagnostics.as_dict())
        return f"<div><code>{html.escape(repr(self))}</code><table>{rows}</table></div>"


def _html_rows(title: str, entries: Mapping[str, object]) -> str:
    """Write a heading and one table row for each entry; nothing if there are no entries."""
    if not entries:
        return ""
    rows = [f"<tr><th colspan='2' style='text-align:left'>{title}</th></tr>"]
    for name, value in entries.items():
        rows.append(f"<tr><td>{html.escape(name)}</td><td>{html.escape(show(value))}</td></tr>")
    return "".join(rows)


def _as_lags(lags: Evaluable, dim: str, needs_labels: bool) -> Evaluable:
    """Turn a list into an array, and label an array along `dim` if the parameters have labels."""
    if isinstance(lags, list | tuple):
        lags = np.asarray(lags, float)
    if needs_labels and isinstance(lags, np.ndarray) and lags.ndim:
        return xr.DataArray(lags, {dim: lags}, dim)
    return lags


def _east_north_up(length: Array, azimuth: Array, dip: Array) -> list[Array]:
    """Compute the components of vectors from their length and their angles in degrees."""
    turn = np.radians(azimuth)
    tilt = np.radians(dip)
    horizontal = length * np.cos(tilt)
    return [horizontal * np.sin(turn), horizontal * np.cos(turn), length * np.sin(tilt)]


# Which subclass a fit returns depends on its data, so no static type can give its attributes.
FittedModel: TypeAlias = Any


def role_of_name(name: Hashable) -> str | None:
    """Say which spatial coordinate a name alone stands for, such as ``"lon"``, if any."""
    return role(name, xr.Variable((), 0))


def rebuild(value: Quantity) -> Quantity:
    """Pass a value, and all values inside it, through their constructors, which check them."""
    if isinstance(value, Value):
        arguments = {name: rebuild(argument) for name, argument in value._arguments().items()}
        return type(value)(**arguments)
    if isinstance(value, tuple):
        return tuple(map(rebuild, value))
    return value


def model_from_json(text: str | bytes) -> Model:
    """Read what ``model.to_json()`` wrote. The text is data: nothing in it is executed.

    Parameters
    ----------
    text : str or bytes
        JSON of this or any earlier release. A family of your own must be defined first.

    Returns
    -------
    Model
        With the diagnostics and provenance of its fit.

    Examples
    --------
    >>> import xvario as xv
    >>> xv.model_from_json(xv.Spherical(range=30, psill=2).to_json())
    Spherical(range=30, psill=2, nugget=0)
    """
    model, provenance, diagnostics = storage.loads(text)
    if not isinstance(model, Model):
        raise ValueError(f"The text holds {type(model).__name__}, not a model.")
    return model._copy(provenance=provenance, diagnostics=diagnostics)
