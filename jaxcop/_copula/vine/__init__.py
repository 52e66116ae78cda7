"""Regular vines: any number of variables from pairs."""
