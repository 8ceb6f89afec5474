"""The default imputer: a calendar, and a Gaussian process across sensors and time around it."""
