"""Hides types from the signatures that users read. Docstrings give them in words.

Python expands every alias in an annotation, which would fill a screen of ``help(xv.krige)``.
"""

import inspect
from types import FunctionType, ModuleType


def hide_annotations(*public: object) -> None:
    """Show only the names and defaults of functions, and of those in classes and modules."""
    for item in public:
        if isinstance(item, ModuleType):
            hide_annotations(*filter(inspect.isfunction, vars(item).values()))
        elif isinstance(item, type):
            members = (member for owner in item.__mro__ for member in vars(owner).values())
            hide_annotations(*filter(inspect.isfunction, members))
        elif isinstance(item, FunctionType) and item.__module__.startswith("xvario."):
            parameters = inspect.signature(item).parameters.values()
            bare = [parameter.replace(annotation=parameter.empty) for parameter in parameters]
            vars(item)["__signature__"] = inspect.Signature(bare)
