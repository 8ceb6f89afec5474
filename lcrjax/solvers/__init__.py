"""The paper's models and the adaptive one, as recipes over the core."""
