"""To R gstat."""

from xvario.interop.axes import plain_spatial
from xvario.models.anisotropy import Anisotropy
from xvario.models.base import Model
from xvario.models.family import CovarianceModel
from xvario.models.spatial import Power, Structure
from xvario.runtime.errors import listing

_CODES = {
    "Spherical": "Sph",
    "Exponential": "Exp",
    "Gaussian": "Gau",
    "Matern": "Mat",
    "Stable": "Exc",
    "Circular": "Cir",
    "Linear": "Lin",
    "Power": "Pow",
}
_ZONAL_STRETCH = 1e9  # gstat's idiom for zonal anisotropy is a huge range with a tiny ratio


def to_gstat(model: Model) -> str:
    """Convert a model to the text of an R gstat ``vgm`` call.

    gstat's ``range`` is xvario's scale: a third of the practical range of an exponential model.
    ``kappa`` is the shape parameter. For `Power`, ``psill`` is the slope and ``range`` the
    exponent. ``anis`` holds angles in degrees, then ratios of ranges.

    Parameters
    ----------
    model
        A nugget, or a Spherical, Exponential, Gaussian, Matern, Stable, Circular, Linear or Power
        model, or a sum of these, with plain parameters.

    Returns
    -------
    str
        R code, in which ``add.to`` joins the structures.

    References
    ----------
    Pebesma (2004), Multivariable geostatistics in S: the gstat package, Computers & Geosciences
    30, 683-691.

    Examples
    --------
    >>> import xvario as xv
    >>> print(xv.to_gstat(xv.Exponential(range=300, psill=2, nugget=0.5)))
    vgm(psill = 2, model = "Exp", range = 100, add.to = vgm(psill = 0.5, model = "Nug", range = 0))
    """
    spatial = plain_spatial(model, "gstat")
    call = ""
    if spatial.nugget or not spatial.structures:
        call = f'vgm(psill = {_number(spatial.nugget)}, model = "Nug", range = 0)'
    for structure in spatial.structures:
        arguments = _arguments(structure)
        if call:
            arguments.append(f"add.to = {call}")
        call = f"vgm({', '.join(arguments)})"
    return call


def _number(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _arguments(structure: Structure) -> list[str]:
    """Spell the arguments of ``vgm`` for one structure."""
    name = type(structure).__name__
    if name not in _CODES or not isinstance(structure, Power | CovarianceModel):
        raise ValueError(f"gstat has no {name} model. These convert: {listing(_CODES)}.")
    anis, stretch = _anis(structure.anisotropy)
    if isinstance(structure, Power):
        psill = structure.slope / stretch**structure.exponent
        gstat_range = structure.exponent
    else:
        psill = structure.psill
        gstat_range = structure.scale * stretch

    arguments = [
        f"psill = {_number(psill)}",
        f'model = "{_CODES[name]}"',
        f"range = {_number(gstat_range)}",
    ]
    if isinstance(structure, CovarianceModel):
        arguments += [f"kappa = {_number(value)}" for value in structure._shape.values()]
    if anis:
        arguments.append(f"anis = c({', '.join(map(_number, anis))})")
    return arguments


def _anis(anisotropy: Anisotropy | None) -> tuple[list[float], float]:
    """Return the angles and ratios of gstat's ``anis``, and the factor that the range then needs.

    gstat's range lies along the longest axis, and its ratios are at most 1.
    """
    stretch = 1.0
    if anisotropy and not anisotropy.zonal and (anisotropy.matrix or anisotropy.vertical_ratio > 1):
        ndim = len(anisotropy.matrix[0]) if anisotropy.matrix else 3
        matrix = anisotropy.as_matrix(ndim)
        if matrix.shape not in ((2, 2), (3, 3)):
            raise ValueError("gstat takes an anisotropy matrix only if it is 2 by 2 or 3 by 3.")
        anisotropy, stretch = Anisotropy.from_matrix(matrix)

    if not anisotropy:
        return [], stretch
    if anisotropy.zonal:
        if anisotropy.needs_height:
            raise ValueError("Only a horizontal zonal anisotropy converts to gstat.")
        return [(anisotropy.azimuth + 90) % 180, 1 / _ZONAL_STRETCH], _ZONAL_STRETCH
    if anisotropy.needs_height:
        angles = [anisotropy.azimuth % 360, anisotropy.dip % 360, anisotropy.roll % 360]
        return [*angles, anisotropy.ratio, anisotropy.vertical_ratio], stretch
    return [anisotropy.azimuth % 180, anisotropy.ratio], stretch
