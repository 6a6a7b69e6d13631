"""All that reads or rewrites a user's jaxpr, which is all that a release of JAX can break."""

from jaxis._tracing.lowering import mend_lowering

mend_lowering()
