"""Reading what a user passes as a law or a model."""

from typing import Any

from jaxis._errors import JaxisError
from jaxis._models.base import Law, Model
from jaxis._models.custom import stamped


def check_law(name: str, law: Any) -> Law:
    if not isinstance(law, Law):
        raise JaxisError(f"{name} must be an i.i.d. law such as Normal(0, 1) or Constant(2); got {law!r:.80}.")
    return law


def check_model(model: Any) -> Model:
    """The model to work with from here on, which may be a copy."""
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
