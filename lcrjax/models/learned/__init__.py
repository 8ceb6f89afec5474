"""The adaptive model: LCR with a learned basis across sensors and learned weights."""
