"""The audit page: one file that needs no network. Its numbers and sentences are made here."""
