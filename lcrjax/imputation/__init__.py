"""The one driver: labels in, the stages in their order, and labels out."""
