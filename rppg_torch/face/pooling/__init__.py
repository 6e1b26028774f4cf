"""What the front ends are made of: which pixels are skin, and how they changed."""
