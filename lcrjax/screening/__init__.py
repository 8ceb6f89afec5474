"""Verdicts on readings: which of them a detector cannot have measured."""
