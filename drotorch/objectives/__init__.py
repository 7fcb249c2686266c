"""What all objectives share, and the interface through which training sees them."""
