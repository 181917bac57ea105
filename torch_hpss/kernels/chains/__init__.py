"""A chain: several formulas in a row, which are recorded once and then run, and differentiated, as a whole."""
