"""The largest models that jaxis takes. Beyond them a run would need hours or many gigabytes, so it is refused."""

from typing import NamedTuple

from jaxis._errors import JaxisError


class Limit(NamedTuple):
    most: int
    unit: str
    remedy: str

    def check(self, name: str, size: int) -> None:
        if size > self.most:
            raise JaxisError(f"{name} has {size:,} {self.unit}, and jaxis takes at most {self.most:,}; {self.remedy}.")


# Every tilt has a table of its own, which comes to about 2 kB for each number.
TABLE = Limit(2_000_000, "numbers", "round them and give each distinct value once, with its probability (np.unique)")
# Every tilt solves an eigenproblem, in a time that grows as the cube of the number of states.
STATES = Limit(300, "states", "merge states that are alike, or write the chain's step as a Process")
# The search tries every coordinate at every point, in a time that grows as the square of their number or faster.
DIMENSIONS = Limit(500, "coordinates", "keep only what the event reads, with `matrix @ law` or `weights @ law`")
# One draw is searched by its gradient, in a time that grows as the number of inputs, and so do its particles' memory.
INPUTS = Limit(4000, "inputs", "keep only those that the event reads, or join some with `matrix @ law`")
