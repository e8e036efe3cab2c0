"""What was measured, in the forms that a generator can be fitted to."""
