"""SoC estimators from the literature, to compare the default one with."""
