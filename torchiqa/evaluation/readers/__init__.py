"""A function for each database, from its folder to its entries."""
