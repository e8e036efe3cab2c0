"""From FIDs to line amplitudes: find the lines, learn their shape, then solve every FID."""
