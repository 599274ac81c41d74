"""What is done to a problem before a solver sees it, and the way back."""
