"""From two shifts and a coupling to everything that the acquisition needs."""
