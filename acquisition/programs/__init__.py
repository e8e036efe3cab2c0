"""From a stored pulse program, with its parameters, lists and shapes, to the scans that it ran."""
