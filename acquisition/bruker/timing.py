"""Where `checks/schedule.py` finds the timing of a series."""

from acquisition.programs.timing import time_rows
from acquisition.series.kinds import is_stock_cpmg

__all__ = ["is_stock_cpmg", "time_rows"]
