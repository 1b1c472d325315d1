"""SoC from models trained on recordings: a dense and a recurrent network, support vectors and ANFIS."""
