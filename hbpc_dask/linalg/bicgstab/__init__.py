"""BiCGSTAB, which needs nothing but products with J."""
