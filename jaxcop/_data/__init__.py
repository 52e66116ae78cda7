"""From a user's table to weighted boxes in the unit cube."""
