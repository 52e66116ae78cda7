"""The copula object: evaluation, conditioning and sampling."""
