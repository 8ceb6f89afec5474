"""The adaptive model: LCR with a basis across sensors and a weight per coefficient, both learned."""
