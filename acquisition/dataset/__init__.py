"""Which FID is which, and whether all of them have arrived."""
