"""Where `checks/schedule.py` finds the timing of a series."""

from acquisition.programs.timing import is_stock_cpmg, time_rows

__all__ = ["is_stock_cpmg", "time_rows"]
