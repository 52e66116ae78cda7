"""The copula defined by bases and a tensor of coefficients."""
