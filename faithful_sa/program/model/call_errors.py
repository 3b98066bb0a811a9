"""Explains why a user's function could not be called, and what to write in its place."""

import re
from collections.abc import Mapping

from faithful_sa.program.model.lenient import BY_PLACE
from faithful_sa.program.model.points import Variable
from faithful_sa.program.model.text_values import Misuse

_OUT_OF_RANGE = "out of (bounds|range)|KeyError"
# A pattern in the text of an error, and the remedy. The first that matches is given.
_REMEDIES = (
    (_OUT_OF_RANGE, "A table lacks an entry. It needs one for each value that it is read at."),
    (
        "Boolean value|truth value",
        "It gets tensors of many values at once. Write torch.where for `if`, & and | for `and` "
        "and `or`, x.clamp(min=0) for max(x, 0), and torch.maximum(x, y) for max(x, y).",
    ),
    (
        r"(max|min)imum\(\)",
        "Both must be tensors. Against a number, write x.clamp(min=0) or x.clamp(max=1).",
    ),
    (r"where\(\).*str", 'To choose between texts, write numpy.where(condition, "this", "that").'),
    ("indices|index", BY_PLACE),
    (
        "(?i)numpy|scalar|one element",
        "It gets tensors. Use torch's functions, not those of NumPy or math, and turn your own "
        "arrays into tensors with torch.as_tensor.",
    ),
)
_LENIENT_ATTEMPT = 2  # its place among the attempts that `Caller` makes


def explained(errors: list[Exception], label: str, arguments: Mapping[str, Variable]) -> ValueError:
    """Return one error for the user, from those of all attempts to call a function."""
    for error in errors:
        if isinstance(error, Misuse):
            return ValueError(f"In {label}: {error}")
    texts = [f"{type(x).__name__}: {x}".removeprefix("LookupError: ") for x in errors]
    # The lenient attempt got furthest, unless another one found a table too short.
    attempt = _LENIENT_ATTEMPT
    for k, text in enumerate(texts):
        if re.search(_OUT_OF_RANGE, text) and "tensor(" not in text:
            attempt = k
    remedies = (remedy for sign, remedy in _REMEDIES if re.search(sign, texts[attempt], re.S))
    remedy = next(remedies, "Its arguments are tensors that broadcast.")
    call = f"{label}({', '.join(arguments)})"
    error = ValueError(f"{call} failed with {texts[attempt]}\n{remedy}{vector_advice(arguments)}")
    error.__cause__ = errors[attempt]
    return error


def vector_advice(arguments: Mapping[str, Variable]) -> str:
    """Return a sentence about the last axis if any argument is a vector, and else nothing."""
    vectors = [name for name, variable in arguments.items() if variable.shape and variable.names]
    if not vectors:
        return ""
    return (
        f" The last axis of {vectors[0]} holds its components, even if there is one: write "
        f"{vectors[0]}[..., 0] to take one, and x[..., None] to give x that axis."
    )
