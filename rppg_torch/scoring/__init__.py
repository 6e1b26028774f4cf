"""Score methods against contact references: protocols, statistics and outputs."""
