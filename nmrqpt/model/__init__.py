"""What a generator may be: structures, positivity, propagators and their derivatives."""
