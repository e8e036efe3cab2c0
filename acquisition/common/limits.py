"""Sizes above anything real. Input beyond them is refused before memory is allocated."""

PROTOCOL_BYTES = 1 << 20
YAML_DEPTH = 20
YAML_NODES = 100_000  # after aliases are expanded
SPINS = 3
GROUPS = 500
STEPS = 5_000  # in one row, after its sequences are written out
PARAMETER_FILE_BYTES = 4 << 20
LIST_BYTES = 1 << 20
DELAY_S = 100_000
LOOP_DEPTH = 12  # loops and named sequences within each other
LOOP_COUNT = 1_000_000_000
ARRAY_VALUES = 65_536
TD = 1 << 24
ROWS = 1_000_000
DATA_BYTES = 4 << 30
EXPNOS = 100_000
RESULTS_BYTES = 256 << 20
