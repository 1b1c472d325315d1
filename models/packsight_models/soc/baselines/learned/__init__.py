"""SoC from models trained on recordings: networks, support vectors, ANFIS and a Gaussian process."""
