"""meshio meshes as targets, and results as their data."""

import copy
import itertools
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xvario.runtime.errors import choose

if TYPE_CHECKING:
    import meshio

_DIMENSIONS = {"points": "point", "centroids": "cell"}


def is_mesh(candidate: object) -> bool:
    """Recognise a meshio mesh without importing meshio."""
    return all(hasattr(candidate, name) for name in ("points", "cells", "point_data"))


def mesh_target(mesh: "meshio.Mesh", at: str = "points") -> xr.Dataset:
    """Make a target of a meshio mesh.

    Parameters
    ----------
    mesh
        A ``meshio.Mesh``. If z is zero throughout, the target is two-dimensional.
    at
        ``"points"``, or ``"centroids"`` for the mean of each cell's vertices.

    Returns
    -------
    xarray.Dataset
        Over ``point`` or ``cell``, with the mesh's scalar data, which can serve as drift or mask.

    Examples
    --------
    >>> import meshio, xvario as xv
    >>> mesh = meshio.Mesh([[0, 0], [3, 0], [0, 3]], [("triangle", [[0, 1, 2]])])
    >>> xv.mesh_target(mesh, at="centroids").x.values
    array([1.])
    """
    dim = _DIMENSIONS[choose("at", at, _DIMENSIONS)]
    points = np.asarray(mesh.points, dtype=np.float64)
    if points.shape[1] == 3 and not points[:, 2].any():
        points = points[:, :2]
    data = mesh.point_data
    if dim == "cell":
        points = np.concatenate([points[block.data].mean(axis=1) for block in mesh.cells])
        data = {name: np.concatenate(blocks) for name, blocks in mesh.cell_data.items()}
    scalars = {name: (dim, values) for name, values in data.items() if np.ndim(values) == 1}
    coordinates = {name: (dim, axis) for name, axis in zip("xyz", points.T, strict=False)}
    return xr.Dataset(scalars, coordinates)


def to_mesh(result: xr.Dataset | xr.DataArray, mesh: "meshio.Mesh") -> "meshio.Mesh":
    """Attach a result on `mesh_target` to a copy of the mesh, ready for ``mesh.write("out.vtu")``.

    Each index of a further dimension becomes an array of its own, named like ``field_member3``;
    the components of a vector field stay together.

    Parameters
    ----------
    result : xarray.Dataset or xarray.DataArray
        Over ``point`` or ``cell``. It is computed.
    mesh : meshio.Mesh
        The mesh that the target was made of.

    Returns
    -------
    meshio.Mesh

    Examples
    --------
    >>> import meshio, xvario as xv
    >>> mesh = meshio.Mesh([[0, 0], [3, 0], [0, 3]], [("triangle", [[0, 1, 2]])])
    >>> field = xv.random_field(xv.Exponential(range=5), mesh, seed=1)
    >>> list(xv.to_mesh(field, mesh).point_data)
    ['value']
    """
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name=result.name or "value")
    block_sizes = [len(block) for block in mesh.cells]
    sizes = {"point": len(mesh.points), "cell": sum(block_sizes)}
    dim = next((dim for dim, size in sizes.items() if result.sizes.get(dim) == size), None)
    if dim is None:
        raise ValueError(f"The result has sizes {dict(result.sizes)}, but the mesh has {sizes}.")
    attached = copy.deepcopy(mesh)
    for name, variable in result.compute().data_vars.items():
        step_dims = [key for key in variable.dims if key not in (dim, "component")]
        for index in itertools.product(*(range(variable.sizes[key]) for key in step_dims)):
            selection = dict(zip(step_dims, index, strict=True))
            label = "_".join([str(name), *(f"{key}{at}" for key, at in selection.items())])
            values = variable.isel(selection).transpose(dim, ...).values
            if dim == "point":
                attached.point_data[label] = values
            else:
                attached.cell_data[label] = np.split(values, np.cumsum(block_sizes)[:-1])
    return attached
