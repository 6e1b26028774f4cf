"""Who is who: what is recorded of each person, across the times that they leave and return."""
