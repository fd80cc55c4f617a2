"""Starting the explorer. Panel is imported only here, on first use."""

from typing import Any

from xvario.runtime.errors import require


def explore(data: Any, var: str | None = None, *, coords: Any = None) -> Any:
    """Open the interactive explorer: estimate, fit, compare and preview, then export the code.

    Show the result in a notebook, or call its ``serve()`` for a page on localhost. It needs the
    extra ``explorer``.

    Parameters
    ----------
    var
        The variable to start with.
    coords
        As for `estimate`.

    Returns
    -------
    Explorer
        Its ``model`` is the current model, and its ``code`` the Python that reproduces the page.
    """
    require("panel", "explorer")
    from xvario.explorer.page import Explorer

    return Explorer(data, var, coords)
