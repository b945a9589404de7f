"""Building blocks that every algorithm shares."""
