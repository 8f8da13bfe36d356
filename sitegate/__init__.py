"""Plan a site from Python. These names are the whole public API; see docs/reference/python.md."""

from optimizer.errors import SolverError
from protocols.errors import InputError
from sitegate._planning import AssetPlan, Plan, Session, Shortfall, plan

__all__ = ["AssetPlan", "InputError", "Plan", "Session", "Shortfall", "SolverError", "plan"]
