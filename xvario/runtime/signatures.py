"""Signatures as a user reads them. Types stay for checkers, and the docstrings give them in words.

Python expands every alias in an annotation, which would fill a screen of ``help(xv.krige)``.
"""

import inspect
from types import FunctionType, ModuleType


def hide_annotations(*public: object) -> None:
    """Show only the names and defaults of functions, and of those in classes and modules."""
    for each in public:
        if isinstance(each, ModuleType):
            hide_annotations(*filter(inspect.isfunction, vars(each).values()))
        elif isinstance(each, type):
            members = (member for owner in each.__mro__ for member in vars(owner).values())
            hide_annotations(*filter(inspect.isfunction, members))
        elif isinstance(each, FunctionType) and each.__module__.startswith("xvario."):
            parameters = inspect.signature(each).parameters.values()
            bare = [parameter.replace(annotation=parameter.empty) for parameter in parameters]
            vars(each)["__signature__"] = inspect.Signature(bare)
