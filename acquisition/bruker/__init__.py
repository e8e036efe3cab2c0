"""Bruker data sets: parameter files, lists, audit trails and FIDs."""
