"""The stages in order, and what can be said before any of them runs."""
