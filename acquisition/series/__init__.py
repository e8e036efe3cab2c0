"""T1 and T2 of an ordinary relaxation series: `nmrqpt relax`. Start at analysis.py."""
