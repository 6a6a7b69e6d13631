"""The choice of a method, the loop that draws paths, and the result."""
