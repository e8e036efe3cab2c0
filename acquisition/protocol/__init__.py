"""The YAML protocol: its text, its quantities and its schema."""
