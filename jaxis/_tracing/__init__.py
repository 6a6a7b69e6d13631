"""All that reads or rewrites a user's jaxpr, which is all that a release of JAX can break."""
