"""Variables that are independent given one factor."""
