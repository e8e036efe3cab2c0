"""Prepared states and gates, with the readouts calibrated from the same FIDs."""
