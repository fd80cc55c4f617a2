"""Starting the explorer. Panel is imported only here, on first use."""

from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr

from xvario.files.location import redacted
from xvario.inputs.coordinates import Names
from xvario.inputs.layouts import as_dataset
from xvario.runtime.errors import require

if TYPE_CHECKING:
    from xvario.explorer.page import Explorer


def explore(
    data: xr.Dataset | xr.DataArray,
    var: str | None = None,
    *,
    coords: Names = None,
    title: str | None = None,
) -> "Explorer":
    """Open the interactive explorer: estimate, fit, compare and preview, then export the code.

    Show the result in a notebook, or call its ``serve()`` for a page on localhost. It needs the
    extra ``explorer``.

    Parameters
    ----------
    data
        The observations. Dimensions that are not space are pooled for the variogram.
    var
        The variable to start with.
    coords
        As for `estimate`.
    title
        What the page calls the data; by default the name of the file that they were opened from.

    Returns
    -------
    Explorer
        Its ``model`` is the current model, and its ``code`` the Python that reproduces the page.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xvario as xv
    >>> x, y = np.random.default_rng(0).random((2, 80))
    >>> ds = xr.Dataset({"v": ("point", np.sin(9 * x))}, {"x": ("point", x), "y": ("point", y)})
    >>> page = xv.explore(ds)
    >>> type(page.model).__name__
    'Spherical'
    """
    require("panel", "explorer")
    from xvario.explorer.page import Explorer

    if title is None:
        source = str(data.encoding.get("source", ""))
        title = Path(redacted(source)).name
    return Explorer(as_dataset(data), var, coords, title)
