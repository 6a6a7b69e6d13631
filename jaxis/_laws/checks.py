"""Reading what a user passes as a law or a model."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxis._errors import JaxisError
from jaxis._laws.base import Law, Model
from jaxis._laws.custom import stamped


class Adapter(NamedTuple):
    """How another library's objects become laws."""

    recognises: Callable[[Any], bool]
    convert: Callable[[Any], Law]
    tabulate: Callable[[Any], Law] | None = None  # as a table of quantiles, for what `convert` builds from parts


ADAPTERS: list[Adapter] = []  # filled by `_adapters`, of which no law knows


def _adapter(value: object) -> Adapter | None:
    return None if isinstance(value, Model) else next((one for one in ADAPTERS if one.recognises(value)), None)


def stands_for_law(value: object) -> bool:
    """Whether `value` is not a jaxis model, but `check_law` makes a law of it."""
    return _adapter(value) is not None


def check_law(name: str, law: Any) -> Law:
    """The law that `law` stands for. Use the result: a SciPy distribution is converted."""
    if adapter := _adapter(law):
        return adapter.convert(law)
    if not isinstance(law, Law):
        raise JaxisError(f"{name} must be an i.i.d. law such as Normal(0, 1) or Constant(2); got {law!r:.80}.")
    return law


def check_marginal(name: str, given: Any) -> Law:
    """`check_law` for a scalar law with a quantile function."""
    law = check_law(name, given)
    if law.shape:
        raise JaxisError(f"{name} has shape {law.shape}, but must be a scalar law; give each coordinate by itself.")
    if not law._has_quantiles() and (adapter := _adapter(given)) and adapter.tabulate:
        law = adapter.tabulate(given)
    if not law._has_quantiles():
        raise JaxisError(
            f"{name} is {law!r:.80}, which has no quantile function; give a single law, shifted or scaled, a SciPy "
            "distribution, or Discrete of a sample."
        )
    return law


def check_model(model: Any) -> Model:
    """The model that `model` stands for. Use the result: a SciPy distribution is converted, a user's own stamped."""
    if adapter := _adapter(model):
        return adapter.convert(model)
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
