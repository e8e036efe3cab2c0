"""What every stage needs: errors, files, limits and rounding."""
