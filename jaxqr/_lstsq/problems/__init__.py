"""What is built on least squares: inverses, error bars, constraints and equations."""
