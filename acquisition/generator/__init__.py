"""From line amplitudes to the generator: the joint fit."""
