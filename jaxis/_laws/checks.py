"""Reading what a user passes as a law or a model."""

import sys
from typing import Any

from jaxis._adapters.frames import from_product, is_product
from jaxis._errors import JaxisError
from jaxis._laws.base import Law, Model
from jaxis._laws.custom import stamped


def _is_scipy(value: object) -> bool:
    """Whether `value` is an object of `scipy.stats`, or of a user's subclass of one."""
    return "scipy.stats" in sys.modules and any(
        base.__module__.startswith("scipy.stats.") for base in type(value).__mro__
    )


def stands_for_law(value: object) -> bool:
    """Whether `value` is not a jaxis model, but `check_law` makes a law of it."""
    return not isinstance(value, Model) and (_is_scipy(value) or is_product(value))


def _convert(value: object) -> Law:
    if is_product(value):
        return from_product(value)
    from jaxis._adapters.frozen import from_scipy  # it imports SciPy, which jaxis does not require

    return from_scipy(value)


def check_law(name: str, law: Any) -> Law:
    """The law that `law` stands for. Use the result: a SciPy distribution is converted."""
    if stands_for_law(law):
        return _convert(law)
    if not isinstance(law, Law):
        raise JaxisError(f"{name} must be an i.i.d. law such as Normal(0, 1) or Constant(2); got {law!r:.80}.")
    return law


def check_model(model: Any) -> Model:
    """The model that `model` stands for. Use the result: a SciPy distribution is converted, a user's own stamped."""
    if stands_for_law(model):
        return _convert(model)
    if not isinstance(model, Model):
        raise JaxisError(f"model must be a jaxis model such as Normal(0, 1); got {model!r:.80}.")
    return stamped(model)


def require_tilts(model: Any, name: str) -> Model:
    """`check_model` for the function `name`, which needs ψ and the exponential tilts."""
    model = check_model(model)
    if (reason := model._without_tilts()) is not None:
        raise JaxisError(
            f"{name} needs the model's exponential tilts, but {reason}; "
            "call estimate with no proposal, or use proposals.learned."
        )
    return model
