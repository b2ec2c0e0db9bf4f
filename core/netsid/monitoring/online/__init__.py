"""Watching a plant as its rows come.

`intake` gives each row its number. `observer` follows the state and forecasts from it, `watch` raises and
clears the alarms, and `memory` holds all that they keep between rows. `monitor` is the front of these.
"""
