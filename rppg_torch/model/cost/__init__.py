"""What every cost is made of: terms, and the state that they see."""
