"""Errors that say how to mend a user's function that cannot be traced."""

import contextlib
from collections.abc import Iterator

import jax

from jaxis._errors import JaxisError


@contextlib.contextmanager
def explain_tracing(name: str, given: str) -> Iterator[None]:
    """Turns the failures of a user's function on traced values into errors that name a remedy."""
    try:
        yield
    except JaxisError:
        raise
    except jax.errors.TracerBoolConversionError as error:
        raise JaxisError(
            f"{name} uses `if`, `and`, `or`, `max` or `min` on a traced value; "
            "use jnp.where, &, |, jnp.maximum or jnp.minimum."
        ) from error
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise JaxisError(
            f"{name} passes a traced value to NumPy, SciPy, `math`, `float` or an index; use jax.numpy (jnp) "
            "functions. Keep a table in a variable of its own, or write jnp.asarray(table). Index it with n - 1 if it "
            "has an entry for every step, and with jnp.searchsorted(jnp.asarray(looks), n) if one for every look."
        ) from error
    except Exception as error:
        raise JaxisError(f"{name} failed on {given}: {type(error).__name__}: {error}") from error
