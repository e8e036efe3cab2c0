"""First guesses, Gauss–Newton steps, and the choice of structure."""
