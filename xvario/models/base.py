"""What every model can do, derived from its semivariance or its covariance: γ(h) = C(0) - C(h).

A model is a tree. It has parameters of its own (`_declared`), and `_parts` that are models too.
Methods with a leading underscore are for the rest of the package, and not for users.
"""

import html
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np
import xarray as xr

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
from xvario.models.records import Diagnostics, Provenance
from xvario.models.value import Value, show
from xvario.runtime.errors import choose, listing
from xvario.runtime.types import Array, Numeric

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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
        """The variance of the field, nugget included; infinite if the model is unbounded."""
        raise NotImplementedError

    @property
    def is_bounded(self) -> bool:
        return all(part.is_bounded for part in self._parts().values())

    def _semivariance(self, separation: Separation) -> Numeric:
        return self.sill - self._covariance(separation)

    def _covariance(self, separation: Separation) -> Numeric:
        return self.sill - self._semivariance(separation)

    def _generalised_covariance(self, separation: Separation) -> Numeric:
        """Without a sill, -γ. The nugget is added, so that it changes only the value at 0."""
        if self.is_bounded:
            return self._covariance(separation)
        return sum(self._spatial_nuggets().values()) - self._semivariance(separation)

    def _check_space(self, space: Space) -> None:
        """Refuse coordinates in which the model is not positive definite."""
        for part in self._parts().values():
            part._check_space(space)

    def _parts(self) -> dict[str, "Model"]:
        return {}

    def _with_parts(self, parts: Mapping[str, "Model"]) -> Self:
        return self._copy(**parts)

    def _anisotropies(self) -> list[Anisotropy]:
        return [each for part in self._parts().values() for each in part._anisotropies()]

    def _part(self, path: Sequence[str]) -> "Model":
        return self._parts()[path[0]]._part(path[1:]) if path else self

    def _domain_of(self, part: str) -> Domain | None:
        return None

    @property
    def _declared(self) -> Sequence[Parameter]:
        """The parameters that are this model's own, and not those of a part."""
        return ()

    def _own(self) -> dict[str, Quantity]:
        return {each.name: getattr(self, each.name) for each in self._declared}

    def _records(self) -> list[Parameter]:
        """What each of `parameters` is."""
        inner = [
            each.within(name, self._domain_of(name))
            for name, part in self._parts().items()
            for each in part._records()
        ]
        return [*inner, *self._declared]

    def _value(self, parameter: Parameter) -> Quantity:
        owner = self._part(parameter.path)
        own = owner._own()
        return own[parameter.name] if parameter.name in own else getattr(owner, parameter.name)

    def _variances(self) -> dict[str, Quantity]:
        return {p.key: self._value(p) for p in self._records() if p.unit is Unit.VARIANCE}

    def _spatial_nuggets(self) -> dict[str, Quantity]:
        nuggets = (p for p in self._records() if p.role is Role.NUGGET)
        return {p.key: self._value(p) for p in nuggets if p.domain is not Domain.TIME}

    def _without_spatial_nugget(self) -> Self:
        """What is left in a mean over space, however small the block."""
        return self._with(dict.fromkeys(self._spatial_nuggets(), 0.0))

    def _reach(self) -> float:
        """A chord beyond which the covariance adds less than 0.1% to its integral over a plane."""
        return np.inf

    @property
    def _is_stationary(self) -> bool:
        return not is_field(*self.parameters.values())

    def _at_step(self, values: Mapping[str, float]) -> Self:
        """With one step's parameters. The number that is given for a field is that of its step."""
        own = self.parameters if values else {}
        return self._with(
            {k: own[k].at_step(int(v)) if is_field(own[k]) else v for k, v in values.items()}
        )

    def _with_own(self, values: Mapping[str, Quantity]) -> Self:
        return self._copy(**values)

    @property
    def parameters(self) -> dict[str, Quantity]:
        """Every parameter, under names such as ``"psill"``, ``"1.scale"`` or ``"time.nugget"``."""
        return {each.key: self._value(each) for each in self._records()}

    def _with(self, values: Mapping[str, Quantity]) -> Self:
        """A copy with other parameters, unchecked, so that they may be broadcast arrays."""
        parts = {}
        for prefix, part in self._parts().items():
            inner = {
                k.partition(".")[2]: v for k, v in values.items() if k.startswith(f"{prefix}.")
            }
            parts[prefix] = part._with(inner)
        own = {name: value for name, value in values.items() if "." not in name}
        return (self._with_parts(parts) if parts else self)._with_own(own)

    def replace(self, **changes: Quantity) -> Self:
        """A copy with other `parameters`; ``range`` may stand in for ``scale``."""
        names = [*self.parameters, *(p.stand_in.key for p in self._records() if p.stand_in)]
        if unknown := set(changes) - set(names):
            raise ValueError(
                f"The model has no {listing(unknown)}, but {listing(self.parameters)}."
            )
        return self._with(changes)._rebuilt()._copy(provenance=self.provenance)

    def _rebuilt(self) -> Self:
        return rebuild(self)

    def _labelled(self) -> dict[str, xr.DataArray]:
        return {k: v for k, v in self.parameters.items() if isinstance(v, xr.DataArray)}

    def _map_labelled(self, change: Callable[[xr.DataArray], Quantity]) -> Self:
        changed = {name: change(value) for name, value in self._labelled().items()}
        return self._with(changed)._rebuilt()._copy(provenance=self.provenance)

    @property
    def sizes(self) -> dict[Hashable, int]:
        """The dimensions that the parameters run along."""
        return {dim: n for value in self._labelled().values() for dim, n in value.sizes.items()}

    @property
    def _spatial_dims(self) -> list[Hashable]:
        """The dimensions of the parameters that are named like a spatial coordinate."""
        return [dim for dim in self.sizes if role_of_name(dim)]

    def sel(self, indexers: Mapping[str, object] | None = None, **labels: object) -> Self:
        """The model of some steps, by label. It takes xarray's ``method`` and ``tolerance``."""
        return self._select("sel", {**(indexers or {}), **labels})

    def isel(self, indexers: Mapping[str, object] | None = None, **positions: object) -> Self:
        """The model of some steps, by position."""
        return self._select("isel", {**(indexers or {}), **positions})

    def _select(self, how: str, choice: dict[str, object]) -> Self:
        known = ("method", "tolerance", "drop") if how == "sel" else ("drop",)
        options = {key: choice.pop(key) for key in known if key in choice and key not in self.sizes}
        if unknown := set(choice) - set(self.sizes):
            raise ValueError(f"The model runs along {listing(self.sizes)}, not {listing(unknown)}.")
        return self._map_labelled(
            lambda value: getattr(value, how)(
                {d: at for d, at in choice.items() if d in value.dims}, **options
            )
        )

    def _curve(
        self,
        method: str,
        h: Numeric,
        azimuth: Numeric = None,
        dip: Numeric = 0.0,
        time: Numeric = 0.0,
    ) -> Numeric:
        """Evaluate at numbers, arrays or DataArrays, against any labelled parameters."""
        labelled = self._labelled()
        lags = [
            np.asarray(each, float) if isinstance(each, list | tuple) else each
            for each in (h, time)
        ]
        if labelled:
            lags = [
                xr.DataArray(each, {dim: each}, dim)
                if isinstance(each, np.ndarray) and each.ndim
                else each
                for each, dim in zip(lags, ("lag", "time_lag"), strict=True)
            ]

        def evaluate(
            h: Array, time: Array, azimuth: Array | None, dip: Array, *values: Array
        ) -> Numeric:
            length, components = np.abs(np.asarray(h, dtype=np.float64)), None
            if azimuth is not None:
                turn, tilt = np.radians(azimuth), np.radians(dip)
                level = length * np.cos(tilt)
                components = [level * np.sin(turn), level * np.cos(turn), length * np.sin(tilt)]
            model = self._with(dict(zip(labelled, values, strict=True)))
            result = getattr(model, method)(Lags(length, components, np.abs(time)))
            return np.where(np.isnan(length + time), np.nan, result)[()]

        return xr.apply_ufunc(
            evaluate, *lags, azimuth, dip, *labelled.values(),
            dask="parallelized", output_dtypes=[float], keep_attrs=False, join="inner",
        )  # fmt: skip

    def _require_sill(self, purpose: str) -> None:
        if not self.is_bounded:
            raise ValueError(f"{purpose} needs a model with a sill, and {self!r} is unbounded.")

    def to_json(self) -> str:
        """Versioned text that `model_from_json` reads back exactly."""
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
        return draw_ellipses(ellipses, east_first, space, ax)

    def _repr_html_(self) -> str:
        rows = {
            "parameters": self.parameters,
            "fit": self.diagnostics and self.diagnostics.as_dict(),
        }
        body = "".join(
            f"<tr><th colspan='2' style='text-align:left'>{title}</th></tr>"
            + "".join(
                f"<tr><td>{html.escape(name)}</td><td>{html.escape(show(value))}</td></tr>"
                for name, value in entries.items()
            )
            for title, entries in rows.items()
            if entries
        )
        return f"<div><code>{html.escape(repr(self))}</code><table>{body}</table></div>"


# Which subclass a fit returns depends on its data, so no static type can give its attributes.
FittedModel: TypeAlias = Any


def role_of_name(name: Hashable) -> str | None:
    """Say which spatial coordinate a name alone stands for, such as ``"lon"``, if any."""
    return role(name, xr.Variable((), 0))


def rebuild(value: Quantity) -> Quantity:
    """Pass a value through its constructors, which check it."""
    if isinstance(value, Value):
        return type(value)(**{name: rebuild(each) for name, each in value._arguments().items()})
    return tuple(map(rebuild, value)) if isinstance(value, tuple) else value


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
