"""The exception and the warning that jaxis raises."""


class JaxisError(ValueError):
    """Bad input, or a problem that cannot be solved as stated. The message names the cause and the remedy."""


class JaxisWarning(UserWarning):
    """A reason to distrust an estimate or its error bar. The same sentence is in `Estimate.warnings`."""
