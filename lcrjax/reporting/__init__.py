"""Tables for people: totals, and the names and times in them."""
