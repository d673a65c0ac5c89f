"""How often a job may turn to the file system. All jobs of a cluster share one server of names and attributes."""

CALLS_PER_SECOND = 100
"""For each of three tasks: logging draws, looking for the stop file, and collecting."""


def interval(calls: int, shortest: float) -> float:
    """The seconds between repeats of something that costs the whole job this many opens, closes and stats."""
    return max(calls / CALLS_PER_SECOND, shortest)
