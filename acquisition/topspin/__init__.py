"""The TopSpin plugin: its two scripts, their installation, and the analysis that they start."""
