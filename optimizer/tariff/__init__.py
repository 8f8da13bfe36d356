"""What the exchange with the grid costs, one file a term."""
