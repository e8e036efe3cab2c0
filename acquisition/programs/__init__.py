"""From a stored pulse program, with its parameters, lists and shapes, to the scans that it ran.

`source` preprocesses the text, and `program` cuts it into statements. `console.follow` runs those,
with the values of `variables` and `phases`, and `lines` turns each into the timed `events` that
come back. Nothing here knows a spin: `dataset/stored.py` turns watts and channels into fields.
"""
