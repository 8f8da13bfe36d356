"""What the exchange with the grid costs, with one file for each term of the tariff."""
