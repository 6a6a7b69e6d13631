"""The long run of a process: plain chains that find its usual states, and the cycles that start from those."""
