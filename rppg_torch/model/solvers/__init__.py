"""How any cost is minimised, and how its minimiser is differentiated."""
