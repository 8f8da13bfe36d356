"""The error of a failed optimisation. It is kept apart from the solvers, so that catching it imports none of them."""


class SolverError(Exception):
    """No result could be found."""
