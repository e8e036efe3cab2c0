"""T1, T2 and T1ρ of an ordinary relaxation series: `nmrqpt relax`. Start at analysis.py."""
