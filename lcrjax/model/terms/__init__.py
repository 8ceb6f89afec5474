"""The terms around the process: the scale, the calendar, the level and the effects."""
