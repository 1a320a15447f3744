"""What a notebook's `parameters` cell declares, read from its source without running it."""

import ast
from collections.abc import Iterable
from difflib import get_close_matches


def declared(source: str) -> dict[str, str]:
    """The kind of each name that a cell assigns: its annotation, else the type of its value.

    >>> declared("load: float = 0.5  # per server\\nservers = 10")
    {'load': 'float', 'servers': 'int'}
    """
    kinds = {}
    for statement in _statements(source):
        match statement:
            case ast.AnnAssign(target=ast.Name(name), annotation=annotation):
                kinds[name] = ast.unparse(annotation)
            case ast.Assign(targets=[ast.Name(name)], value=ast.Constant(value)):
                kinds[name] = type(value).__name__
            case ast.Assign(targets=[ast.Name(name)]):
                kinds[name] = "object"
    return kinds


def is_parameters_cell(source: str) -> bool:
    """Whether a cell only assigns, and gives at least one name a type."""
    kinds = {type(statement) for statement in _statements(source)}
    return ast.AnnAssign in kinds and kinds <= {ast.AnnAssign, ast.Assign}


def unknown_name(name: str, known: Iterable[str]) -> str:
    """A message for a name that is no parameter, with the nearest one that is."""
    known = list(known)
    nearest = get_close_matches(name.lower(), known, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return f"{name!r} is not a parameter.{hint} The parameters are: {', '.join(known)}."


def _statements(source: str) -> list[ast.stmt]:
    try:
        return ast.parse(source).body
    except SyntaxError:  # a cell with IPython magics declares nothing
        return []
