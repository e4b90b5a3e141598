"""Units of time, calendar times, and times that are tied."""
